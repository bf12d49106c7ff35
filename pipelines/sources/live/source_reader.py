"""The interface of one live input's reader, which knows offsets and nothing of watermarks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..items.read_result import ReadResult

BATCH_BYTES = 8 << 20
"""About the most that one read takes in. A step of the runner costs the same whatever it holds."""

LEAST_BYTES = 32 << 10
"""The least that one read asks for, however sparse the records are in event time."""

NO_TIMES = np.empty(0, np.int64)


class Backlog(NamedTuple):
    """How much of a partition is still unread."""

    size: int
    unit: Literal["messages", "bytes"]


class SourceReader(ABC):
    """An open Kafka topic, pipe or set of files.

    An input is made of partitions, each with an order of its own and a name that lasts through a
    restart. A file is one partition, and so is a pipe. `finished` is set once the input has ended.
    """

    finished = False

    @abstractmethod
    def silences(self) -> dict[str, float]:
        """The partitions that exist now, with how many seconds each is known to have been silent.

        That is zero for a partition with a backlog, and for one that cannot be reached.
        """

    @abstractmethod
    def read(
        self, partitions: Sequence[str], timeout: float, limit: int
    ) -> Iterator[tuple[str, ReadResult]]:
        """Read about `limit` bytes at most from these partitions, waiting up to `timeout`."""

    @abstractmethod
    def state(self) -> Any:
        """Plain JSON data, from which a new reader goes on after the last batch read."""

    @abstractmethod
    def close(self) -> None: ...

    def label(self, partition: str) -> str:
        """The partition's name as the user knows it."""
        return partition

    def backlogs(self) -> dict[str, Backlog]:
        """What waits unread, by label, where that can be known. Any thread may ask."""
        return {}

    def outage(self) -> float:
        """For how many seconds some of the input has been out of reach. Any thread may ask."""
        return 0.0

    def take_gaps(self) -> dict[str, NDArray[np.int64]]:
        """The partitions that have skipped records since the last call, and those records' times.

        Only the last few times are given. There are none if the records were deleted unread, and
        the gap then reaches to the next record that is read.
        """
        return {}

    def previews(self, partitions: Sequence[str]) -> dict[str, NDArray[np.int64]]:
        """The first few event times of unread partitions, where they are cheap to look at."""
        return {}

    def peer_event_times(self) -> tuple[list[NDArray[np.int64]], float]:
        """The last event times of each partition that other readers own, and their silence."""
        return [], float("inf")


def event_times(batch: ReadResult | None) -> NDArray[np.int64]:
    """A batch's event times, in microseconds. Empty if there is no batch."""
    return NO_TIMES if batch is None or batch.events.times is None else batch.events.times
