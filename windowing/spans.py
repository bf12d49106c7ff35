"""Summaries with their keys and stretches of event time: all that a runner moves or keeps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ..sketches.kernels.arrays import Ints, Mask, run_starts
from ..sketches.kernels.grouping import Groups, number, stable_order
from ..sketches.table.table import SummaryTable
from .keys import ranked

FIRED, DIRTY = 1, 2
"""Marks: the on-time pane is out; items have come since the last pane. Higher bits are alerts."""


@dataclass(frozen=True, slots=True)
class Spans:
    """Immutable. Times are microseconds, and 0 without windows. `keys` is plain Arrow text."""

    keys: pa.Array
    starts: Ints
    ends: Ints
    marks: Ints
    summaries: SummaryTable

    @staticmethod
    def concat(parts: Sequence[Spans]) -> Spans:
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.starts, part.ends, part.marks) for part in parts), strict=True)
        starts, ends, marks = map(np.concatenate, columns)
        summaries = SummaryTable.concat([part.summaries for part in parts])
        return Spans(
            pa.concat_arrays([part.keys for part in parts]), starts, ends, marks, summaries
        )

    def __len__(self) -> int:
        return len(self.starts)

    def has_flag(self, flag: int) -> Mask:
        return self.marks & flag != 0

    def with_flags(self, marks: Ints) -> Spans:
        return replace(self, marks=marks)

    def in_window(self, start: int, end: int) -> Spans:
        """Each as a part of that one window."""
        return replace(self, starts=np.full(len(self), start), ends=np.full(len(self), end))

    def take(self, rows: Ints) -> Spans:
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all():
            return self.slice(int(rows[0]), int(rows[-1]) + 1)
        keys, summaries = self.keys.take(rows), self.summaries.take(rows)
        return Spans(keys, self.starts[rows], self.ends[rows], self.marks[rows], summaries)

    def slice(self, start: int, stop: int) -> Spans:
        part = slice(start, stop)
        summaries = self.summaries.slice(start, stop)
        return Spans(
            self.keys[part], self.starts[part], self.ends[part], self.marks[part], summaries
        )

    def where(self, chosen: Mask) -> Spans:
        return self.take(chosen.nonzero()[0])

    def split(self, by: Ints) -> Iterator[tuple[int, Spans]]:
        """The rows of each different number."""
        order = by.argsort(kind="stable")
        for start, stop in pairwise([*run_starts(by[order]).tolist(), len(order)]):
            yield int(by[order[start]]), self.take(order[start:stop])

    def merge_by_window(self) -> Spans:
        """One row for each start and key, in that order."""
        names, codes = ranked(self.keys)
        times, slots = np.unique(self.starts, return_inverse=True)
        groups = number(slots * len(names) + codes, len(times) * len(names))[1]
        return self.merged(groups)

    def merge_by_session(self) -> Spans:
        """One row for each run of a key's spans that overlap, in order of key and time.

        A session is closed only if it still ends where a closed one did.
        """
        groups = sessions(ranked(self.keys)[1], self.starts, self.ends)
        merged = self.merged(groups)
        fired = groups.any(self.has_flag(FIRED) & (self.ends == merged.ends[groups.ids]))
        return merged.with_flags(merged.marks & ~FIRED | fired * FIRED)

    def merged(self, groups: Groups) -> Spans:
        """Each group has the key of its first row, and covers the time of all."""
        if not len(self):
            return self
        order, firsts = groups.order, groups.rows.offsets[:-1]
        return Spans(
            self.keys.take(np.arange(len(self))[order][firsts]),
            np.minimum.reduceat(self.starts[order], firsts),
            np.maximum.reduceat(self.ends[order], firsts),
            np.bitwise_or.reduceat(self.marks[order], firsts),
            self.summaries.merged(groups),
        )


def sessions(codes: Ints, starts: Ints, ends: Ints) -> Groups:
    """The runs of each key's stretches that overlap. Those that only touch stay apart."""
    if not len(codes):
        return Groups(codes, 0)
    # Sorted apart, a key's nth start reaches its (n - 1)th end only if all before it have ended.
    by_start, by_end = (_sort_by_key_and(times, codes) for times in (starts, ends))
    breaks = (starts[by_start[1:]] >= ends[by_end[:-1]]) | (np.diff(codes[by_start]) != 0)
    ids = np.zeros(len(codes), np.int64)
    ids[by_start[1:]] = breaks.cumsum()
    return Groups(ids, int(ids[by_start[-1]]) + 1)


def _sort_by_key_and(times: Ints, codes: Ints) -> Ints:
    order = times.argsort(kind="stable")
    return order[stable_order(codes[order], int(codes.max()) + 1)]
