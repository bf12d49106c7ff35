"""Event time in one partition or file: how far it has come, and which records are too late.

A record is judged by the records before it in its own partition or file, never by where a poll
happened to end. A replay therefore admits the same records, on any runner.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....windowing.windows import Windows, micros
from ...job import DELAY, MAX_AHEAD

NEVER = -(2**62)
"""Before every event time, with room left to subtract from it."""


@dataclass(frozen=True)
class TimeRules:
    """Lengths are in seconds. `idle` is None unless the user chose it."""

    windows: Windows
    delay: float = DELAY
    idle: float | None = None
    max_ahead: float = MAX_AHEAD

    def __post_init__(self) -> None:
        if not self.windows.timed:
            raise ValueError("unbounded input needs windows with a size or a session gap")
        for name in ("delay", "idle", "max_ahead"):
            if not 0 <= (length := getattr(self, name) or 0) < 1e11:
                raise ValueError(f"{name} must be from 0 to 1e11 seconds, found {length}")

    @property
    def delay_us(self) -> int:
        return micros(self.delay)

    @property
    def stride_us(self) -> int:
        """The least event time from one window of a key to its next."""
        return self.windows.slide_us or self.windows.gap_us

    @property
    def leap_us(self) -> int:
        """The longest step forward that one record is believed on."""
        return micros(self.max_ahead) + self.windows.size_us + self.windows.gap_us

    def last_end(self, time: int) -> int:
        """The end of the last window that holds a record of this time."""
        windows = self.windows
        if windows.gap:
            return time + windows.gap_us
        return time - time % windows.slide_us + windows.size_us


@dataclass
class Clock:
    """The newest event time that can be believed.

    In a stream of history, the wall clock cannot expose one record with a wrong date. So a record
    that leaps ahead stays `in_doubt` until the next different time shows whether the stream went
    with it. If not, the record still counts in its own windows, but closes no others.
    """

    newest: int = NEVER
    in_doubt: int = NEVER

    def advance(self, times: NDArray[np.int64], leap: int) -> NDArray[np.int64]:
        """Take in these times, and give for each the newest believed time before it."""
        # Equal neighbours are one witness: they are often the items of a single record.
        sequence = np.concatenate(([self.in_doubt], times))
        starts = np.concatenate(([True], sequence[1:] != sequence[:-1]))
        steps = sequence[starts]

        suspects = np.flatnonzero(np.append(steps[:-1] - steps[1:] > leap, True))
        believed = steps.copy()
        believed[suspects] = NEVER
        sure = np.maximum.accumulate(believed)
        newest = self.newest
        for index in suspects.tolist():
            newest = max(newest, int(sure[index]))
            if (time := int(steps[index])) <= newest + leap:
                believed[index] = time
                newest = max(newest, time)

        before = np.maximum.accumulate(np.concatenate(([self.newest], believed[:-1])))
        self.newest = newest
        self.in_doubt = int(steps[-1]) if steps[-1] > newest else NEVER
        return before[np.cumsum(starts)[1:] - 1]

    def believe(self) -> None:
        """Nothing has come to contradict the last record."""
        self.newest = max(self.newest, self.in_doubt)
        self.in_doubt = NEVER
