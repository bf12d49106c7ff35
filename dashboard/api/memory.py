"""What the server remembers of one store between requests."""

from __future__ import annotations

from dataclasses import replace

from cachetools import LRUCache

from ...pipelines.store.querying.snapshot import Snapshot
from . import budget
from .ask import Ask
from .budget import Choice
from .changes import Changes
from .merges import Merges
from .scale import Frame, Scale

_VIEWS = 64

Ranking = tuple[list[str | None], bool]


class Memory:
    """Choosing a step and ranking the keys each scan the whole range, so they too are kept."""

    def __init__(self) -> None:
        self._identity, self._revision = "", 0
        self._clear()

    def catch_up(self, snapshot: Snapshot) -> None:
        """Forget whatever was overtaken since the last snapshot."""
        changes = Changes.since(snapshot, self._identity, self._revision)
        if changes is None:
            self._clear()
        elif written := changes.keys:
            self._live = True
            self.merges.forget(changes)
            for view, (keys, _) in list(self._rankings.items()):
                if not written <= set(keys):
                    del self._rankings[view]
        self._identity, self._revision = snapshot.identity, snapshot.revision

    def settled(self, scale: Scale) -> int:
        """Windows that start earlier are not expected to change.

        A live job may finish one window after it has opened the next. Until a write is seen, no
        window is set apart, as that would forgo the roll-ups that hold it.
        """
        return scale.last - (2 * scale.unit if self._live else 0)

    def choice(self, snapshot: Snapshot, scale: Scale, ask: Ask) -> Choice:
        """It stands until the range gains a step."""
        ask = replace(ask, search="", since="")
        choice, starts = self._choices.get(ask, (None, None))
        if choice is None or scale.frame(choice.ask, choice.every).starts != starts:
            choice = budget.choose(snapshot, scale, ask)
            self._choices[ask] = choice, scale.frame(choice.ask, choice.every).starts
        return choice

    def ranking(self, snapshot: Snapshot, scale: Scale, frame: Frame, search: str) -> Ranking:
        """It stands until a key outside it is written to, even as the range grows."""
        view = frame.start, None if frame.end == scale.last else frame.end, search
        if view not in self._rankings:
            self._rankings[view] = budget.busiest_keys(snapshot, frame.start, frame.end, search)
        return self._rankings[view]

    def _clear(self) -> None:
        self._live = False
        self.merges = Merges()
        self._choices = LRUCache[Ask, tuple[Choice, range]](_VIEWS)
        self._rankings = LRUCache[tuple[int, int | None, str], Ranking](_VIEWS)
