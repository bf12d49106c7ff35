"""A batch of items, each with its own event time and key."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..sketches import Items
from ..sketches.items.screening import unchunked


@dataclass(frozen=True)
class Events:
    """What a source emits: many items in one Beam element, so that no step is paid per item.

    `times` holds microseconds since the epoch, and may be None if there are no windows.
    `keys` is Arrow text, plain or dictionary-encoded; None, or a null, is the null key.
    """

    items: Items
    times: NDArray[np.int64] | None = None
    keys: pa.Array | None = None

    def __post_init__(self) -> None:
        for name, column in (("times", self.times), ("keys", self.keys)):
            if column is not None and len(column) != len(self.items):
                raise ValueError(f"expected {len(self.items)} {name}, found {len(column)}")

    def __len__(self) -> int:
        return len(self.items)

    def take(self, indices: NDArray[np.integer]) -> Events:
        times = None if self.times is None else self.times[indices]
        keys = None if self.keys is None else self.keys.take(indices)
        return replace(self, items=self.items.take(indices), times=times, keys=keys)


@dataclass(frozen=True)
class ShardedEvents(Events):
    """From a source that knows into how many shards of keys the job's saved state is divided."""

    shards: int = 1

    @staticmethod
    def of(events: Events, shards: int) -> Events:
        return ShardedEvents(events.items, events.times, events.keys, shards)


def concat_events(parts: Sequence[Events]) -> Events:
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
