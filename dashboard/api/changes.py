"""Cache invalidation: which keys and times a store's recent writes touched."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, MutableMapping
from itertools import accumulate, chain
from typing import Any, NamedTuple

from ...pipelines.store.querying.snapshot import StoreSnapshot
from .params import Keys

_NO_HORIZON = -(2**63)


class StoreVersion(NamedTuple):
    """The state of a store that a reader saw: three fields of the store's `Catalog`."""

    identity: str = ""
    revision: int = 0
    horizon: int = _NO_HORIZON

    def __str__(self) -> str:
        return "_".join(map(str, self))

    @staticmethod
    def of(snapshot: StoreSnapshot) -> StoreVersion:
        horizon = _NO_HORIZON if snapshot.horizon is None else snapshot.horizon
        return StoreVersion(snapshot.identity, snapshot.revision, horizon)


class Changes:
    """The windows that were written or dropped between two versions of a store.

    `keys` has the keys that were written, or is None if they are too many to list. `--retain` may
    have dropped any window that starts before `dropped`.
    """

    def __init__(
        self, windows: Iterable[tuple[str | None, int, int]], dropped: int, *, keyed: bool
    ) -> None:
        spans = defaultdict(list)
        for key, start, end in windows:
            spans[key].append((start, end))
        self._by_key = {key: _Intervals(own) for key, own in spans.items()}
        self._all = _Intervals(chain.from_iterable(spans.values()))
        self.keys, self.dropped = set(spans) if keyed else None, dropped

    @classmethod
    def since(
        cls, snapshot: StoreSnapshot, seen: StoreVersion, *, overlapping: bool = False
    ) -> Changes | None:
        """The changes after the version `seen`: of disjoint windows, or of `overlapping` ones too.

        Returns None if anything may have changed, as when the store was replaced or restored.
        """
        now = StoreVersion.of(snapshot)
        if seen.identity != now.identity or seen.revision > now.revision:
            return None
        if seen != now and not snapshot.grid.windows.timed:
            return None
        written = snapshot.changes(seen.revision)
        keyed = written is not None
        if written is None:
            if (times := snapshot.changed_times(seen.revision)) is None:
                return None
            written = [(None, *bounds) for bounds in times]
        dropped = _NO_HORIZON if seen.horizon == now.horizon else max(seen.horizon, now.horizon)
        counted = (w for w in written if overlapping or snapshot.grid.is_disjoint(w[1]))
        return cls(counted, dropped, keyed=keyed)

    def touch(self, keys: Keys, start: int, end: int) -> bool:
        """Whether the figures of these keys over [start, end) may have changed.

        A written window counts over its whole length, since a session replaces those inside it.
        """
        if start < self.dropped:
            return True
        if keys is None or self.keys is None:
            return self._all.overlap(start, end)
        return any(key in self._by_key and self._by_key[key].overlap(start, end) for key in keys)

    def evict_from(self, cache: MutableMapping[Any, Any]) -> None:
        """Delete the stale entries of a cache whose keys begin with (keys, start, end)."""
        for entry in [entry for entry in cache if self.touch(*entry[:3])]:
            del cache[entry]


class _Intervals:
    """A set of intervals that tests in logarithmic time whether any overlaps a range."""

    def __init__(self, spans: Iterable[tuple[int, int]]) -> None:
        ordered = sorted(spans)
        self._starts = [start for start, _ in ordered]
        # For each interval in order of start, the latest end up to it.
        self._reach = list(accumulate((end for _, end in ordered), max))

    def overlap(self, start: int, end: int) -> bool:
        earlier = bisect_left(self._starts, end)
        return earlier > 0 and self._reach[earlier - 1] > start
