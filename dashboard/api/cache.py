"""Everything that the server caches about one store between requests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from cachetools import LRUCache

from ...pipelines.store.querying.snapshot import StoreSnapshot
from . import cost_model
from .chances import PeakCache
from .changes import Changes, StoreVersion
from .cost_model import QueryPlan
from .merge_cache import MergeCache
from .params import Keys, Params
from .steps import TimeFrame
from .time_axis import TimeAxis

_VIEWS = 64

Ranking = tuple[list[str | None], bool]
"""The keys with the most items, and whether there are more."""


class ApiCache:
    """The caches of merges, peak chances, query plans and key rankings.

    Plans and rankings are cached because making either scans the whole range.
    """

    def __init__(self) -> None:
        self._seen = StoreVersion()
        self._clear()

    def catch_up(self, snapshot: StoreSnapshot, axis: TimeAxis | None) -> None:
        """Evict the entries that writes since the last snapshot have made stale."""
        changes, now = Changes.since(snapshot, self._seen), StoreVersion.of(snapshot)
        if changes is None:
            self._clear()
        elif now != self._seen:
            self._live = True
            self.merges.invalidate(changes)
            every = snapshot.grid.sliding and Changes.since(snapshot, self._seen, overlapping=True)
            self.peaks.invalidate(every or changes)
            for view, (keys, _) in list(self._rankings.items()):
                if changes.keys is None or changes.keys - set(keys) or view[0] < changes.dropped:
                    del self._rankings[view]
        self._seen = now
        if axis:
            # A live job may finish one window after it has opened the next, so the newest two are
            # unstable. Until a write is seen, all count as stable, and their roll-ups can be used.
            self.merges.stable_until = axis.last - (2 * axis.unit if self._live else 0)

    def plan(self, snapshot: StoreSnapshot, axis: TimeAxis, params: Params) -> QueryPlan:
        """The plan of a request, cached until the steps of its range change."""
        params = replace(params, labels=(), search="", since="")
        plan, edges = self._plans.get(params, (None, None))
        if plan is None or plan.frame(axis).edges != edges:
            plan = cost_model.plan_query(snapshot, axis, params)
            self._plans[params] = plan, plan.frame(axis).edges
        return plan

    def ranking(
        self, snapshot: StoreSnapshot, axis: TimeAxis, frame: TimeFrame, search: str, among: Keys
    ) -> Ranking:
        """The keys with the most items, cached until another key is written or windows expire."""
        view = frame.start, None if frame.end == axis.last else frame.end, search, among
        if view not in self._rankings:
            self._rankings[view] = cost_model.busiest_keys(snapshot, *frame.span, search, among)
        return self._rankings[view]

    def _clear(self) -> None:
        self._live = False
        self.merges, self.peaks = MergeCache(), PeakCache()
        self._plans = LRUCache[Params, tuple[QueryPlan, Sequence[int]]](_VIEWS)
        self._rankings = LRUCache[tuple[int, int | None, str, Keys], Ranking](_VIEWS)
