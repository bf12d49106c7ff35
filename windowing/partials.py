"""Partial summaries with their keys and intervals of time: all that a runner shuffles or keeps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ..sketches.kernels.arrays import Ints, Mask, run_starts
from ..sketches.kernels.grouping import Groups, factorize, stable_order
from ..sketches.table.table import SummaryTable
from .keys import factorize_keys

FIRED = 1
"""Flag: the window's on-time pane has been emitted."""
DIRTY = 2
"""Flag: items have arrived since the last pane. All higher bits belong to alerts."""


@dataclass(frozen=True, slots=True)
class WindowPartials:
    """An immutable table in which each row summarises some of one key's items in [start, end).

    The interval is a slice, a window or a session. Times are microseconds, and both are 0 without
    windows. `keys` is plain Arrow text, and `flags` holds `FIRED`, `DIRTY` and the raised alerts.
    """

    keys: pa.Array
    starts: Ints
    ends: Ints
    flags: Ints
    summaries: SummaryTable

    @staticmethod
    def concat(parts: Sequence[WindowPartials]) -> WindowPartials:
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.starts, part.ends, part.flags) for part in parts), strict=True)
        starts, ends, flags = map(np.concatenate, columns)
        summaries = SummaryTable.concat([part.summaries for part in parts])
        keys = pa.concat_arrays([part.keys for part in parts])
        return WindowPartials(keys, starts, ends, flags, summaries)

    def __len__(self) -> int:
        return len(self.starts)

    def has_flag(self, flag: int) -> Mask:
        return self.flags & flag != 0

    def with_flags(self, flags: Ints) -> WindowPartials:
        return replace(self, flags=flags)

    def in_window(self, start: int, end: int) -> WindowPartials:
        """The same rows, all with these bounds."""
        return replace(self, starts=np.full(len(self), start), ends=np.full(len(self), end))

    def take(self, rows: Ints) -> WindowPartials:
        """The rows at these indices. Consecutive rows are not copied."""
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all():
            return self.slice(int(rows[0]), int(rows[-1]) + 1)
        keys, summaries = self.keys.take(rows), self.summaries.take(rows)
        return WindowPartials(keys, self.starts[rows], self.ends[rows], self.flags[rows], summaries)

    def slice(self, start: int, stop: int) -> WindowPartials:
        part = slice(start, stop)
        keys, summaries = self.keys[part], self.summaries.slice(start, stop)
        return WindowPartials(keys, self.starts[part], self.ends[part], self.flags[part], summaries)

    def where(self, chosen: Mask) -> WindowPartials:
        return self.take(chosen.nonzero()[0])

    def split(self, by: Ints) -> Iterator[tuple[int, WindowPartials]]:
        """Yield each different number in `by`, in increasing order, with the rows that have it."""
        return ((number, self.take(rows)) for number, rows in rows_by(by))

    def merge_by_window(self) -> WindowPartials:
        """Merge the rows that share a start and a key. The result is sorted by start, then key."""
        names, codes = factorize_keys(self.keys)
        times, time_ranks = np.unique(self.starts, return_inverse=True)
        groups = factorize(time_ranks * len(names) + codes, len(times) * len(names))[1]
        return self.merged(groups)

    def merge_by_session(self) -> WindowPartials:
        """Merge each key's overlapping rows into sessions, sorted by key, then time.

        A session stays `FIRED` only if its end is unchanged. One that has grown past it must fire
        again.
        """
        groups = group_sessions(factorize_keys(self.keys)[1], self.starts, self.ends)
        merged = self.merged(groups)
        fired = groups.any(self.has_flag(FIRED) & (self.ends == merged.ends[groups.ids]))
        return merged.with_flags(merged.flags & ~FIRED | fired * FIRED)

    def merged(self, groups: Groups) -> WindowPartials:
        """One row for each group, with its first key, its outermost bounds and all its flags."""
        if not len(self):
            return self
        order, firsts = groups.order, groups.rows.offsets[:-1]
        return WindowPartials(
            self.keys.take(np.arange(len(self))[order][firsts]),
            np.minimum.reduceat(self.starts[order], firsts),
            np.maximum.reduceat(self.ends[order], firsts),
            np.bitwise_or.reduceat(self.flags[order], firsts),
            self.summaries.merged(groups),
        )


def rows_by(numbers: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each different number, in increasing order, with the positions that have it."""
    order = numbers.argsort(kind="stable")
    for start, stop in pairwise([*run_starts(numbers[order]).tolist(), len(order)]):
        yield int(numbers[order[start]]), order[start:stop]


def group_sessions(codes: Ints, starts: Ints, ends: Ints) -> Groups:
    """Group intervals into sessions: chains of overlapping intervals with the same key code.

    Intervals that only touch stay apart. The groups are numbered in order of key, then time.
    """
    if not len(codes):
        return Groups(codes, 0)
    # Sort each key's starts and ends separately. The nth start is at or after the (n - 1)th end
    # exactly when all earlier intervals have ended, and then a new session begins.
    by_start, by_end = (_sort_by_key_and(times, codes) for times in (starts, ends))
    breaks = (starts[by_start[1:]] >= ends[by_end[:-1]]) | (np.diff(codes[by_start]) != 0)
    ids = np.zeros(len(codes), np.int64)
    ids[by_start[1:]] = breaks.cumsum()
    return Groups(ids, int(ids[by_start[-1]]) + 1)


def _sort_by_key_and(times: Ints, codes: Ints) -> Ints:
    """The indices that sort by key code, and by time within a key."""
    order = times.argsort(kind="stable")
    return order[stable_order(codes[order], int(codes.max()) + 1)]
