"""Everything that the server caches about one store between requests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from cachetools import LRUCache

from ...pipelines.store.querying.snapshot import Snapshot
from . import budget
from .ask import Ask
from .budget import Choice
from .chances import Peaks
from .changes import Changes, Version
from .merges import Merges
from .scale import Scale
from .steps import Frame

_VIEWS = 64

Ranking = tuple[list[str | None], bool]
"""The keys with the most items, and whether there are more."""


class Memory:
    """The caches of merges, peak chances, query plans and key rankings.

    Plans and rankings are cached because making either scans the whole range.
    """

    def __init__(self) -> None:
        self._seen = Version()
        self._clear()

    def catch_up(self, snapshot: Snapshot) -> None:
        """Evict the entries that writes since the last snapshot have made stale."""
        changes, now = Changes.since(snapshot, self._seen), Version.of(snapshot)
        if changes is None:
            self._clear()
        elif now != self._seen:
            self._live = True
            self.merges.forget(changes)
            self.peaks.forget(changes)
            for view, (keys, _) in list(self._rankings.items()):
                if changes.keys is None or changes.keys - set(keys) or view[0] < changes.dropped:
                    del self._rankings[view]
        self._seen = now

    def settled(self, scale: Scale) -> int:
        """The instant before which windows are not expected to change.

        A live job may finish one window after it has opened the next, so the newest two are
        unstable. Until a write is seen, all count as stable, so that their roll-ups can be used.
        """
        return scale.last - (2 * scale.unit if self._live else 0)

    def choice(self, snapshot: Snapshot, scale: Scale, ask: Ask) -> Choice:
        """The plan of a request, cached until the steps of its range change."""
        ask = replace(ask, labels=(), search="", since="")
        choice, edges = self._choices.get(ask, (None, None))
        if choice is None or scale.frame(choice.ask, choice.pace).edges != edges:
            choice = budget.choose(snapshot, scale, ask)
            self._choices[ask] = choice, scale.frame(choice.ask, choice.pace).edges
        return choice

    def ranking(self, snapshot: Snapshot, scale: Scale, frame: Frame, search: str) -> Ranking:
        """The keys with the most items, cached until another key is written or windows expire."""
        view = frame.start, None if frame.end == scale.last else frame.end, search
        if view not in self._rankings:
            self._rankings[view] = budget.busiest_keys(snapshot, frame.start, frame.end, search)
        return self._rankings[view]

    def _clear(self) -> None:
        self._live = False
        self.merges, self.peaks = Merges(), Peaks()
        self._choices = LRUCache[Ask, tuple[Choice, Sequence[int]]](_VIEWS)
        self._rankings = LRUCache[tuple[int, int | None, str], Ranking](_VIEWS)
