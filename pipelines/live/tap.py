"""What a kind of input provides. A tap knows bytes and offsets, and nothing of watermarks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..reading.items.batch import Batch

BATCH_BYTES = 8 << 20
"""About the most that one read takes in. A step of the runner costs the same whatever it holds."""

LEAST_BYTES = 32 << 10

NO_TIMES = np.empty(0, np.int64)


class Backlog(NamedTuple):
    size: int
    unit: Literal["messages", "bytes"]


class Tap(ABC):
    """An open input, made of parts: partitions or files, each with an order of its own."""

    finished = False

    @abstractmethod
    def parts(self) -> dict[str, float]:
        """The parts there are now, and for how many seconds each is known to have had no news.

        That is zero for a part with a backlog, and for one that cannot be reached.
        """

    @abstractmethod
    def read(self, parts: Sequence[str], timeout: float, limit: int) -> Iterator[tuple[str, Batch]]:
        """About `limit` bytes at most, from these parts in order, waiting up to `timeout`."""

    @abstractmethod
    def state(self) -> Any:
        """Plain JSON data, from which a new tap goes on after the last batch read."""

    @abstractmethod
    def close(self) -> None: ...

    def label(self, part: str) -> str:
        """The part as the user knows it."""
        return part

    def backlogs(self) -> dict[str, Backlog]:
        """What waits unread, by label, where that can be known. Any thread may ask."""
        return {}

    def outage(self) -> float:
        """For how many seconds some of the input has been out of reach. Any thread may ask."""
        return 0.0

    def take_gaps(self) -> dict[str, NDArray[np.int64]]:
        """The parts that have skipped records since the last call, with the last of their times.

        There are no times if the records are gone: the gap then reaches to the next one read.
        """
        return {}

    def preview(self, part: str) -> NDArray[np.int64]:
        """The first few event times of an unread part, where they are cheap to look at."""
        return NO_TIMES

    def elsewhere(self) -> tuple[list[NDArray[np.int64]], float]:
        """The last event times of each part in other shards, and how long all have been quiet."""
        return [], float("inf")
