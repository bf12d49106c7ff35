"""A batch of items, each with its own event time and key."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..sketches import Items
from ..sketches.items.converters import as_column
from ..sketches.kernels.arrays import unchunked

_MAX_MICROS = 2**58
"""Larger times must be nanoseconds: as microseconds this is past the year 11,000."""


@dataclass(frozen=True)
class Events:
    """A batch of items, each with an event time and a key. This is what a source emits.

    One Beam element holds the whole batch, so Beam's cost for each element is not paid for each
    item.

    Args:
        items: The items.
        times: One for each item: datetimes of any unit, or microseconds since the epoch, which is
            how they are kept. A time without a zone is in UTC. May be None without windows.
        keys: One for each item: Arrow text, plain or dictionary-encoded, a Series or a list. A
            null is the null key, which all items have if `keys` is None.

    >>> from probstream.sketches import Items
    >>> events = Events(Items.from_dicts([{"car": 0.5}]), [datetime(1970, 1, 1, 0, 1)], ["gate"])
    >>> events.times.tolist(), events.keys.to_pylist()
    ([60000000], ['gate'])
    """

    items: Items
    times: NDArray[np.int64] | None = None
    keys: pa.Array | None = None

    def __post_init__(self) -> None:
        for name, column in (("times", self.times), ("keys", self.keys)):
            if column is not None and len(column) != len(self.items):
                raise ValueError(f"expected {len(self.items)} {name}, found {len(column)}")
        if self.times is not None:
            object.__setattr__(self, "times", _to_micros(self.times))
        if self.keys is not None:
            object.__setattr__(self, "keys", as_column(self.keys))

    def __len__(self) -> int:
        return len(self.items)

    def take(self, indices: NDArray[np.integer]) -> Events:
        """The events at these positions."""
        times = None if self.times is None else self.times[indices]
        keys = None if self.keys is None else self.keys.take(indices)
        return replace(self, items=self.items.take(indices), times=times, keys=keys)

    def pieces(self) -> Iterator[Events]:
        """Split a very large batch into consecutive pieces of bounded size. Others stay whole."""
        start = 0
        for items in self.items.chunks():
            if items is self.items:
                yield self
                return
            part = slice(start, start := start + len(items))
            times = None if self.times is None else self.times[part]
            keys = None if self.keys is None else self.keys[part]
            yield replace(self, items=items, times=times, keys=keys)


@dataclass(frozen=True)
class ShardedEvents(Events):
    """Events that also say into how many key shards the job's state is divided.

    A live source saves that number with its position, so a resumed job finds its state again. With
    0 shards, each key has state of its own.
    """

    shards: int = 1

    @staticmethod
    def of(events: Events, shards: int) -> Events:
        return ShardedEvents(events.items, events.times, events.keys, shards)


def concat_events(parts: Sequence[Events]) -> Events:
    """One batch of all the parts, in order. Parts without keys get the null key."""
    if len(parts) == 1:
        return parts[0]
    times = [part.times for part in parts if part.times is not None]
    keys = None
    if any(part.keys is not None for part in parts):
        columns = [pa.nulls(len(p)) if p.keys is None else unchunked(p.keys) for p in parts]
        if len({column.type for column in columns}) > 1 or any(c.null_count for c in columns):
            columns = [column.cast(pa.string()) for column in columns]
        keys = pa.concat_arrays(columns)
    items = Items.concat([part.items for part in parts])
    return Events(items, np.concatenate(times) if times else None, keys)


def _to_micros(given: Any) -> NDArray[np.int64]:
    """Convert times of any accepted form to microseconds, and refuse missing or absurd ones."""
    if isinstance(given, list | tuple) and any(isinstance(time, datetime) for time in given):
        given = pa.array(given)
    if not isinstance(given, np.ndarray | list | tuple):
        given = unchunked(as_column(given)).to_numpy(zero_copy_only=False)
    times = np.asarray(given)
    if times.dtype.kind not in "iufM":
        raise ValueError(f"expected datetimes or microseconds as times, found {times.dtype}")
    if times.dtype.kind in "fM" and (missing := np.isnan(times)).any():
        raise ValueError(f"expected a time for every item, found none for item {missing.argmax()}")
    if times.dtype.kind == "M":
        times = times.astype("datetime64[us]").view(np.int64)
    if len(times) and (far := max(-int(times.min()), int(times.max()))) > _MAX_MICROS:
        raise ValueError(
            f"expected microseconds since the epoch, found {far}, which is thousands of years "
            "away; give nanoseconds as datetime64[ns], or divide them by 1000"
        )
    return (np.floor(times) if times.dtype.kind == "f" else times).astype(np.int64, copy=False)
