"""Which keys and times a store's recent writes touched."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from itertools import accumulate, chain

from ...pipelines.store.querying.snapshot import Snapshot
from .ask import Keys


class Changes:
    def __init__(self, windows: Iterable[tuple[str | None, int, int]]) -> None:
        spans = defaultdict(list)
        for key, start, end in windows:
            spans[key].append((start, end))
        self._by_key = {key: _Spans(own) for key, own in spans.items()}
        self._all = _Spans(chain.from_iterable(spans.values()))

    @classmethod
    def since(cls, snapshot: Snapshot, identity: str, revision: int) -> Changes | None:
        """None if anything may have changed, as when the store was replaced or restored."""
        if identity != snapshot.identity or revision > snapshot.revision:
            return None
        written = snapshot.changes(revision)
        if written is None:
            return None
        timed = [
            (k, start, end) for k, start, end in written if start is not None and end is not None
        ]
        if len(timed) < len(written):
            return None
        return cls(window for window in timed if snapshot.grid.is_disjoint(window[1]))

    @property
    def keys(self) -> set[str | None]:
        return set(self._by_key)

    def touch(self, keys: Keys, start: int, end: int) -> bool:
        """A whole window counts, not just its start, as a session replaces those inside it."""
        if keys is None:
            return self._all.overlap(start, end)
        return any(key in self._by_key and self._by_key[key].overlap(start, end) for key in keys)


class _Spans:
    def __init__(self, spans: Iterable[tuple[int, int]]) -> None:
        ordered = sorted(spans)
        self._starts = [start for start, _ in ordered]
        self._reach = list(accumulate((end for _, end in ordered), max))

    def overlap(self, start: int, end: int) -> bool:
        earlier = bisect_left(self._starts, end)
        return earlier > 0 and self._reach[earlier - 1] > start
