"""Merged sketches, remembered so that a live update reads little more than what changed.

Two things are kept, each until a write touches it: the figures of a range, and the *head* of a
range, which is the merged summary of its settled part. A range that is still growing is its
head and its last two windows, however long it is.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

from cachetools import LRUCache

from ...pipelines.store.querying.snapshot import Snapshot
from ...pipelines.store.selection import Selection, floor_to
from ...sketches import Summary
from ...sketches.summary import summary_at, table_of
from ...sketches.table.columns import to_python
from ...windowing.pane import TIMINGS
from .ask import Keys
from .budget import MAX_TABLE_KEYS
from .changes import Changes
from .distribution import distribution
from .scale import Frame

K = TypeVar("K")

QUANTILES = (0.1, 0.25, 0.75, 0.9)

_FIGURES = 12_000
"""Enough for the largest answer, at about 5 KB each."""
_HEADS = MAX_TABLE_KEYS + 60
"""A table of keys and a few more views. Each may take a megabyte."""


@dataclass(frozen=True)
class Figures:
    """`last` is the end of the newest window in them; `mixed` is text among numbers."""

    pane: str
    last: int | None
    fields: dict[str, Any]
    histogram: dict[str, Any] | None
    mixed: bool


class Part(NamedTuple):
    """Some windows, merged."""

    pane: str
    last: int | None
    summary: Summary

    def after(self, before: Part | None) -> Part:
        if before is None:
            return self
        pane = min(before.pane, self.pane, key=("early", "late", "on_time").index)
        last = max(before.last or 0, self.last or 0)
        return Part(pane, last, Summary.merged([before.summary, self.summary]))


def _figures(parts: Mapping[K, Part | None], *, histogram: bool = False) -> dict[K, Figures | None]:
    """All are estimated together."""
    found: dict[K, Figures | None] = dict.fromkeys(parts)
    if present := {name: part for name, part in parts.items() if part}:
        table = table_of([part.summary for part in present.values()]).settled()
        shares = sorted({*QUANTILES, *table.plan.settings.quantiles})
        fields = to_python(table.estimate(quantiles=shares), len(table))
        for row, (name, part) in enumerate(present.items()):
            bins = distribution(summary_at(table, row)) if histogram else None
            found[name] = Figures(part.pane, part.last, fields[row], bins, bool(table.mixed[row]))
    return found


class _Head(NamedTuple):
    until: int
    part: Part | None


class Merges:
    """Each method takes `scopes`: either one set of keys, or several sets of one key each."""

    def __init__(self) -> None:
        self._steps = LRUCache[tuple[Keys, int, int], Figures | None](_FIGURES)
        self._totals = LRUCache[tuple[Keys, int, int, bool], Figures | None](10 * _HEADS)
        self._heads = LRUCache[tuple[Keys, int], _Head](_HEADS)

    def forget(self, changes: Changes) -> None:
        for step in [step for step in self._steps if changes.touch(*step)]:
            del self._steps[step]
        for total in [total for total in self._totals if changes.touch(*total[:3])]:
            del self._totals[total]
        for (keys, start), head in list(self._heads.items()):
            if changes.touch(keys, start, head.until):
                del self._heads[keys, start]

    def steps(
        self, snapshot: Snapshot, scopes: Sequence[Keys], frame: Frame, settled: int
    ) -> dict[tuple[Keys, int, int], Figures | None]:
        """The figures of each scope in each step of the frame."""
        edge = frame.end if frame.end <= settled else floor_to(settled, frame.every)
        closed = [step for step in frame.steps if step[1] <= edge]
        known = {step for step in closed if all((s, *step) in self._steps for s in scopes)}
        found = {(s, *step): self._steps[s, *step] for step in known for s in scopes}
        for is_known, run in groupby(closed, known.__contains__):
            if not is_known:
                steps = list(run)
                part = Frame(steps[0][0], steps[-1][1], frame.every)
                found |= self._read_steps(snapshot, scopes, part, as_head=len(steps) == len(closed))
        for step in frame.steps[len(closed) :]:
            totals = self.totals(snapshot, scopes, *step, settled)
            found |= {(scope, *step): figures for scope, figures in totals.items()}
        return found

    def totals(
        self,
        snapshot: Snapshot,
        scopes: Sequence[Keys],
        start: int,
        end: int,
        settled: int,
        *,
        histogram: bool = False,
    ) -> dict[Keys, Figures | None]:
        """The figures of each scope over the whole range."""
        found: dict[Keys, Figures | None] = {}
        # Scopes whose heads reach equally far are read together.
        waiting: dict[int, dict[Keys, Part | None]] = defaultdict(dict)
        for scope in scopes:
            head = self._heads.get((scope, start))
            if (scope, start, end, histogram) in self._totals:
                found[scope] = self._totals[scope, start, end, histogram]
            elif head and head.until <= end:
                waiting[head.until][scope] = head.part
            else:
                waiting[start][scope] = None
        for until, parts in waiting.items():
            cut = min(max(until, settled), end)
            parts = _extended(snapshot, parts, until, cut)
            if cut > start:
                self._heads.update({(s, start): _Head(cut, part) for s, part in parts.items()})
            parts = _extended(snapshot, parts, cut, end)
            for scope, figures in _figures(parts, histogram=histogram).items():
                found[scope] = self._totals[scope, start, end, histogram] = figures
        return found

    def _read_steps(
        self, snapshot: Snapshot, scopes: Sequence[Keys], frame: Frame, *, as_head: bool
    ) -> dict[tuple[Keys, int, int], Figures | None]:
        """With `as_head`, the steps are also merged into a head, to save reading them twice."""
        steps = dict(zip(frame.starts, frame.steps, strict=True))
        found = dict.fromkeys((scope, *step) for step in steps.values() for scope in scopes)
        heads: dict[Keys, Part | None] = dict.fromkeys(scopes)
        for some in _read(snapshot, scopes, frame.start, frame.end, frame.every):
            found |= _figures({(scope, *steps[step]): part for scope, step, part in some})
            for scope, _, part in some if as_head else ():
                heads[scope] = part.after(heads[scope])
        if as_head:
            self._heads.update({(s, frame.start): _Head(frame.end, p) for s, p in heads.items()})
        self._steps.update(found)
        return found


def untimed(
    snapshot: Snapshot, scopes: Sequence[Keys], *, histogram: bool = False
) -> dict[Keys, Figures | None]:
    """The figures of a store without windows. No live job writes one, so nothing is kept."""
    parts = {scope: part for some in _read(snapshot, scopes, None, None) for scope, _, part in some}
    return {s: found for s, found in _figures(parts, histogram=histogram).items() if found}


def _extended(
    snapshot: Snapshot, parts: dict[Keys, Part | None], start: int, end: int
) -> dict[Keys, Part | None]:
    more = _read(snapshot, list(parts), start, end) if start < end else ()
    return parts | {scope: part.after(parts[scope]) for some in more for scope, _, part in some}


def _read(
    snapshot: Snapshot,
    scopes: Sequence[Keys],
    start: int | None,
    end: int | None,
    every: int | None = None,
) -> Iterator[list[tuple[Keys, int, Part]]]:
    """Each scope's part in each step, some at a time."""
    keys = None if None in scopes else [key for scope in scopes for key in scope or ()]
    together = len(scopes) == 1
    for merged in snapshot.merge(Selection(start, end, keys, every, merge_keys=together)):
        spans, timed = merged.panes.spans, snapshot.grid.windows.timed
        columns = (
            spans.keys.to_pylist(),
            merged.steps.tolist(),
            merged.panes.timings,
            spans.ends.tolist(),
        )
        yield [
            (
                scopes[0] if together else frozenset([key]),
                step,
                Part(TIMINGS[timing], last if timed else None, summary_at(spans.summaries, row)),
            )
            for row, (key, step, timing, last) in enumerate(zip(*columns, strict=True))
        ]
