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

from ...pipelines.store.querying.snapshot import StoreSnapshot
from ...pipelines.store.selection import Selection
from ...sketches.summary import summary_at
from ...windowing.pane import TIMINGS
from .changes import Changes
from .cost_model import MAX_TABLE_KEYS
from .figures import FigureOptions, Figures, MergedWindows, figures_of
from .params import Keys
from .steps import Step, TimeFrame

K = TypeVar("K")
Scopes = Sequence[Keys]
ByScope = dict[Keys, MergedWindows | None]
ByStep = dict[tuple[Keys, int, int], Figures | None]
"""Figures by scope, step start and step end. None stands for a step without windows."""

_FIGURES = 12_000
"""How many steps' figures are cached: enough for the largest response, at about 5 KB each."""
_PREFIXES = MAX_TABLE_KEYS + 60
"""How many prefixes are cached: a table of keys and a few more views. Each may take a megabyte."""


class _Prefix(NamedTuple):
    """The merged windows from a range's start up to `until`, or None if there are none."""

    until: int
    part: MergedWindows | None


class MergeCache:
    """Figures and merged windows by scope and range, read from the store only if not cached.

    A scope is a set of keys that are merged together. Each method takes `scopes`, which is either
    one scope, or several scopes of one key each.
    """

    def __init__(self) -> None:
        self.stable_until = 0
        """Windows that start before this instant are not expected to change."""
        self._steps = LRUCache[tuple[Keys, int, int], Figures | None](_FIGURES)
        self._totals = LRUCache[tuple[Keys, int, int, bool], Figures | None](10 * _PREFIXES)
        self._prefixes = LRUCache[tuple[Keys, int], _Prefix](_PREFIXES)

    def invalidate(self, changes: Changes) -> None:
        """Evict what the changes have made stale."""
        changes.evict_from(self._steps)
        changes.evict_from(self._totals)
        for (keys, start), prefix in list(self._prefixes.items()):
            if changes.touch(keys, start, prefix.until):
                del self._prefixes[keys, start]

    def steps(
        self, snapshot: StoreSnapshot, scopes: Scopes, frame: TimeFrame, options: FigureOptions
    ) -> ByStep:
        """The figures of each scope in each step of the frame."""

        def is_cached(step: Step) -> bool:
            return all(_has(self._steps, (scope, *step), options) for scope in scopes)

        closed = [step for step in frame.steps if step[1] <= self.stable_until]
        known = set(filter(is_cached, closed))
        found = {(s, *step): self._steps[s, *step] for step in known for s in scopes}
        for is_known, run in groupby(closed, known.__contains__):
            if not is_known:
                steps = list(run)
                missing = TimeFrame(steps[0][0], steps[-1][1], frame.interval)
                as_prefix = len(steps) == len(closed)
                found |= self._read_steps(snapshot, scopes, missing, options, as_prefix=as_prefix)
        for step in frame.steps[len(closed) :]:
            totals = self.totals(snapshot, scopes, step, options)
            found |= {(scope, *step): figures for scope, figures in totals.items()}
        return found

    def totals(
        self, snapshot: StoreSnapshot, scopes: Scopes, span: Step, options: FigureOptions
    ) -> dict[Keys, Figures | None]:
        """The figures of each scope over the whole range."""
        names = {scope: (scope, *span, options.curves) for scope in scopes}
        found = {s: self._totals[n] for s, n in names.items() if _has(self._totals, n, options)}
        parts = self.parts(snapshot, [s for s in scopes if s not in found], span)
        for scope, figures in figures_of(parts, options).items():
            found[scope] = self._totals[names[scope]] = figures
        return found

    def parts(self, snapshot: StoreSnapshot, scopes: Scopes, span: Step) -> ByScope:
        """The merged windows of each scope over the whole range. Extends the cached prefixes."""
        start, end = span
        found: ByScope = {}
        # Scopes whose cached prefixes end at the same time are read in one query.
        waiting: dict[int, ByScope] = defaultdict(dict)
        for scope in scopes:
            prefix = self._prefixes.get((scope, start))
            if prefix and prefix.until <= end:
                waiting[prefix.until][scope] = prefix.part
            else:
                waiting[start][scope] = None
        for until, parts in waiting.items():
            cut = min(max(until, self.stable_until), end)
            parts = _extended(snapshot, parts, until, cut)
            if cut > start:
                self._prefixes.update({(s, start): _Prefix(cut, part) for s, part in parts.items()})
            found |= _extended(snapshot, parts, cut, end)
        return found

    def _read_steps(
        self,
        snapshot: StoreSnapshot,
        scopes: Scopes,
        frame: TimeFrame,
        options: FigureOptions,
        *,
        as_prefix: bool,
    ) -> ByStep:
        """Read and cache the figures of the frame's steps.

        With `as_prefix`, the steps are also merged into a prefix, which saves reading them twice.
        """
        steps = dict(zip(frame.edges, frame.steps, strict=False))
        found = dict.fromkeys((scope, *step) for step in steps.values() for scope in scopes)
        prefixes: ByScope = dict.fromkeys(scopes)
        for batch in _read(snapshot, scopes, frame.cut(Selection())):
            found |= figures_of({(s, *steps[step]): part for s, step, part in batch}, options)
            for scope, _, part in batch if as_prefix else ():
                prefixes[scope] = part.after(prefixes[scope])
        for scope, part in prefixes.items() if as_prefix else ():
            self._prefixes[scope, frame.start] = _Prefix(frame.end, part)
        self._steps.update(found)
        return found


def untimed(snapshot: StoreSnapshot, scopes: Scopes) -> ByScope:
    """Merge each scope in a store without windows. No live job writes one, so nothing is cached."""
    return {
        scope: part for batch in _read(snapshot, scopes, Selection()) for scope, _, part in batch
    }


def _has(kept: Mapping[K, Figures | None], name: K, options: FigureOptions) -> bool:
    """Whether the cache has an entry of that name with all the requested labels."""
    return name in kept and ((figures := kept[name]) is None or figures.has(options.labels))


def _extended(snapshot: StoreSnapshot, parts: ByScope, start: int, end: int) -> ByScope:
    """Merge each scope's windows in [start, end) into those that it already has."""
    more = _read(snapshot, list(parts), Selection(start, end)) if start < end else ()
    return parts | {scope: part.after(parts[scope]) for batch in more for scope, _, part in batch}


def _read(
    snapshot: StoreSnapshot, scopes: Scopes, times: Selection
) -> Iterator[list[tuple[Keys, int, MergedWindows]]]:
    """Yield batches of (scope, step's start, merged windows) for the range and steps of `times`."""
    keys = None if None in scopes else [key for scope in scopes for key in scope or ()]
    together = len(scopes) == 1
    for merged in snapshot.merge(replace(times, keys=keys, merge_keys=together)):
        partials, batch = merged.panes.partials, []
        for row, key in enumerate(partials.keys.to_pylist()):
            scope = scopes[0] if together else frozenset([key])
            last = int(partials.ends[row]) if snapshot.grid.windows.timed else None
            pane, summary = TIMINGS[merged.panes.timings[row]], summary_at(partials.summaries, row)
            batch.append((scope, int(merged.steps[row]), MergedWindows(pane, last, summary)))
        yield batch
