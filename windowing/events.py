"""A batch of items, each with its own event time and key."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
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
        entities: One for each item, in the forms of `keys`: the id of the thing that the item is
            a sighting of. Only windows with a `Pooling` use them.
        records: How many records of the input are behind each sighting; by default one. Of
            several sightings from one record, the first has 1 and the others 0.

    >>> from probstream.sketches import Items
    >>> events = Events(Items.from_dicts([{"car": 0.5}]), [datetime(1970, 1, 1, 0, 1)], ["gate"])
    >>> events.times.tolist(), events.keys.to_pylist()
    ([60000000], ['gate'])
    """

    items: Items
    times: NDArray[np.int64] | None = None
    keys: pa.Array | None = None
    entities: pa.Array | None = field(default=None, kw_only=True)
    records: NDArray[np.int64] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, column in self._columns():
            if len(column) != len(self.items):
                raise ValueError(f"expected {len(self.items)} {name}, found {len(column)}")
        if self.times is not None:
            object.__setattr__(self, "times", _to_micros(self.times))
        for name in ("keys", "entities"):
            if (column := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_column(column))

    def __len__(self) -> int:
        return len(self.items)

    def required_times(self) -> NDArray[np.int64]:
        """The times, for windows that cannot do without them."""
        if self.times is None:
            raise ValueError("windows need event times, and these Events have none")
        return self.times

    def take(self, indices: NDArray[np.integer]) -> Events:
        """The events at these positions."""
        columns = {name: column.take(indices) for name, column in self._columns()}
        return replace(self, items=self.items.take(indices), **columns)

    def pieces(self) -> Iterator[Events]:
        """Split a very large batch into consecutive pieces of bounded size. Others stay whole."""
        start = 0
        for items in self.items.chunks():
            if items is self.items:
                yield self
                return
            part = slice(start, start := start + len(items))
            yield replace(self, items=items, **{name: one[part] for name, one in self._columns()})

    def _columns(self) -> Iterator[tuple[str, Any]]:
        """The name and content of each column that the batch has beside its items."""
        for name in ("times", "keys", "entities", "records"):
            if (column := getattr(self, name)) is not None:
                yield name, column


@dataclass(frozen=True)
class ShardedEvents(Events):
    """Events that also say into how many key shards the job's state is divided.

    A live source saves that number with its position, so a resumed job finds its state again. With
    0 shards, each key has state of its own.
    """

    shards: int = 1

    @staticmethod
    def of(events: Events, shards: int) -> Events:
        fields: dict[str, Any] = vars(events) | {"shards": shards}
        return ShardedEvents(**fields)


def concat_events(parts: Sequence[Events]) -> Events:
    """One batch of all the parts, in order. Parts without keys get the null key."""
    if len(parts) == 1:
        return parts[0]
    times = [part.times for part in parts if part.times is not None]
    keys, entities = (_concat_texts(parts, name) for name in ("keys", "entities"))
    records = None
    if any(part.records is not None for part in parts):
        ones = (np.ones(len(p), np.int64) if p.records is None else p.records for p in parts)
        records = np.concatenate([*ones])
    items = Items.concat([part.items for part in parts])
    return Events(
        items, np.concatenate(times) if times else None, keys, entities=entities, records=records
    )


def _concat_texts(parts: Sequence[Events], name: str) -> pa.Array | None:
    """The parts' column of that name, with nulls for the parts that lack it; None if all do."""
    given = [getattr(part, name) for part in parts]
    if all(column is None for column in given):
        return None
    pairs = zip(parts, given, strict=True)
    columns = [pa.nulls(len(part)) if one is None else unchunked(one) for part, one in pairs]
    if len({column.type for column in columns}) > 1 or any(c.null_count for c in columns):
        columns = [column.cast(pa.string()) for column in columns]
    return pa.concat_arrays(columns)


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
