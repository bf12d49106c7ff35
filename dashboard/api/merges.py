"""A cache of merged sketches, so that a live update reads little more than what changed.

Two things are kept, each until a write touches it: the figures of a range, and the *prefix* of a
range, which is the merged summary of its windows up to `stable_until`. A range that is still
growing then costs a merge of its prefix and its last two windows, however long it is.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple, TypeVar

from cachetools import LRUCache

from ...pipelines.store.querying.snapshot import Snapshot
from ...pipelines.store.selection import Selection
from ...sketches.summary import summary_at
from ...windowing.pane import TIMINGS
from .ask import Keys
from .budget import MAX_TABLE_KEYS
from .changes import Changes
from .figures import Detail, Figures, Part, figures_of
from .steps import Frame, Step

K = TypeVar("K")

_FIGURES = 12_000
"""How many steps' figures are cached: enough for the largest response, at about 5 KB each."""
_HEADS = MAX_TABLE_KEYS + 60
"""How many prefixes are cached: a table of keys and a few more views. Each may take a megabyte."""


class _Head(NamedTuple):
    """The merged windows from a range's start up to `until`, or None if there are none."""

    until: int
    part: Part | None


class Merges:
    """Figures and merged windows by scope and range, read from the store only if not cached.

    A scope is a set of keys that are merged together. Each method takes `scopes`, which is either
    one scope, or several scopes of one key each.
    """

    def __init__(self) -> None:
        self._steps = LRUCache[tuple[Keys, int, int], Figures | None](_FIGURES)
        self._totals = LRUCache[tuple[Keys, int, int, bool], Figures | None](10 * _HEADS)
        self._heads = LRUCache[tuple[Keys, int], _Head](_HEADS)

    def forget(self, changes: Changes) -> None:
        """Evict what the changes have made stale."""
        changes.evict_from(self._steps)
        changes.evict_from(self._totals)
        for (keys, start), head in list(self._heads.items()):
            if changes.touch(keys, start, head.until):
                del self._heads[keys, start]

    def steps(
        self, snapshot: Snapshot, scopes: Sequence[Keys], frame: Frame, settled: int, detail: Detail
    ) -> dict[tuple[Keys, int, int], Figures | None]:
        """The figures of each scope in each step of the frame."""
        closed = [step for step in frame.steps if step[1] <= settled]
        known = {
            step for step in closed if all(_serves(self._steps, (s, *step), detail) for s in scopes)
        }
        found = {(s, *step): self._steps[s, *step] for step in known for s in scopes}
        for is_known, run in groupby(closed, known.__contains__):
            if not is_known:
                steps = list(run)
                missing = Frame(steps[0][0], steps[-1][1], frame.pace)
                as_head = len(steps) == len(closed)
                found |= self._read_steps(snapshot, scopes, missing, detail, as_head=as_head)
        for step in frame.steps[len(closed) :]:
            totals = self.totals(snapshot, scopes, step, settled, detail)
            found |= {(scope, *step): figures for scope, figures in totals.items()}
        return found

    def totals(
        self,
        snapshot: Snapshot,
        scopes: Sequence[Keys],
        span: Step,
        settled: int,
        detail: Detail,
    ) -> dict[Keys, Figures | None]:
        """The figures of each scope over the whole range."""
        names = {scope: (scope, *span, detail.curves) for scope in scopes}
        found = {s: self._totals[n] for s, n in names.items() if _serves(self._totals, n, detail)}
        parts = self.parts(snapshot, [s for s in scopes if s not in found], span, settled)
        for scope, figures in figures_of(parts, detail).items():
            found[scope] = self._totals[names[scope]] = figures
        return found

    def parts(
        self, snapshot: Snapshot, scopes: Sequence[Keys], span: Step, settled: int
    ) -> dict[Keys, Part | None]:
        """The merged windows of each scope over the whole range. Extends the cached prefixes."""
        start, end = span
        found: dict[Keys, Part | None] = {}
        # Scopes whose cached prefixes end at the same time are read in one query.
        waiting: dict[int, dict[Keys, Part | None]] = defaultdict(dict)
        for scope in scopes:
            head = self._heads.get((scope, start))
            if head and head.until <= end:
                waiting[head.until][scope] = head.part
            else:
                waiting[start][scope] = None
        for until, parts in waiting.items():
            cut = min(max(until, settled), end)
            parts = _extended(snapshot, parts, until, cut)
            if cut > start:
                self._heads.update({(s, start): _Head(cut, part) for s, part in parts.items()})
            found |= _extended(snapshot, parts, cut, end)
        return found

    def _read_steps(
        self,
        snapshot: Snapshot,
        scopes: Sequence[Keys],
        frame: Frame,
        detail: Detail,
        *,
        as_head: bool,
    ) -> dict[tuple[Keys, int, int], Figures | None]:
        """Read and cache the figures of the frame's steps.

        With `as_prefix`, the steps are also merged into a prefix, which saves reading them twice.
        """
        steps = dict(zip(frame.edges, frame.steps, strict=False))
        found = dict.fromkeys((scope, *step) for step in steps.values() for scope in scopes)
        heads: dict[Keys, Part | None] = dict.fromkeys(scopes)
        for some in _read(snapshot, scopes, frame.cut(Selection())):
            found |= figures_of({(s, *steps[step]): part for s, step, part in some}, detail)
            for scope, _, part in some if as_head else ():
                heads[scope] = part.after(heads[scope])
        if as_head:
            self._heads.update({(s, frame.start): _Head(frame.end, p) for s, p in heads.items()})
        self._steps.update(found)
        return found


def untimed(snapshot: Snapshot, scopes: Sequence[Keys]) -> dict[Keys, Part | None]:
    """Merge each scope in a store without windows. No live job writes one, so nothing is cached."""
    return {scope: part for some in _read(snapshot, scopes, Selection()) for scope, _, part in some}


def _serves(kept: Mapping[K, Figures | None], name: K, detail: Detail) -> bool:
    """Whether the cache has an entry of that name with all the requested labels."""
    return name in kept and ((figures := kept[name]) is None or figures.has(detail.labels))


def _extended(
    snapshot: Snapshot, parts: dict[Keys, Part | None], start: int, end: int
) -> dict[Keys, Part | None]:
    """Merge each scope's windows in [start, end) into those that it already has."""
    more = _read(snapshot, list(parts), Selection(start, end)) if start < end else ()
    return parts | {scope: part.after(parts[scope]) for some in more for scope, _, part in some}


def _read(
    snapshot: Snapshot, scopes: Sequence[Keys], times: Selection
) -> Iterator[list[tuple[Keys, int, Part]]]:
    """Yield batches of (scope, step's start, merged windows) for the range and steps of `times`."""
    keys = None if None in scopes else [key for scope in scopes for key in scope or ()]
    together = len(scopes) == 1
    for merged in snapshot.merge(replace(times, keys=keys, merge_keys=together)):
        spans, timed = merged.panes.spans, snapshot.grid.windows.timed
        names = spans.keys.to_pylist()
        columns = names, merged.steps.tolist(), merged.panes.timings, spans.ends.tolist()
        yield [
            (
                scopes[0] if together else frozenset([key]),
                step,
                Part(TIMINGS[timing], last if timed else None, summary_at(spans.summaries, row)),
            )
            for row, (key, step, timing, last) in enumerate(zip(*columns, strict=True))
        ]
