"""Event time in one partition or file: how far it has come, and which records are too late.

A record is judged by the records before it in its own partition or file, never by where a poll
happened to end. A replay therefore admits the same records, on any runner.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, dropwhile, pairwise
from statistics import median_low
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....windowing.windows import Windows, micros
from ...job import DELAY, MAX_AHEAD

NEVER = -(2**62)
"""Before every event time, with room left to subtract from it."""

_LEAP = 60.0
_VOTES = 128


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
        longest = micros(self.max_ahead) + self.windows.size_us + self.windows.gap_us
        return min(longest, micros(_LEAP))

    def last_end(self, time: int) -> int:
        """The end of the last window that holds a record of this time."""
        windows = self.windows
        if windows.gap:
            return time + windows.gap_us
        return time - time % windows.slide_us + windows.size_us


class Clock:
    """The newest event time that can be believed.

    A small step forward is believed at once. A leap may be a pause in the stream or one device's
    fast clock, and in a replay the wall clock cannot tell which. So the records vote: a leap is
    believed once most of the recent ones have made it. Until then a record counts in its own
    windows, but closes no others. Nor can small steps add up to a leap that the rest never made,
    as those of a drifting clock would: `ceiling` is how far they may go before the next count.

    Equal neighbours may be the rows of one item or a whole fleet on the same second, so they get
    one vote each time their number doubles.
    """

    def __init__(
        self, newest: int = NEVER, votes: Iterable[int] = (), repeats: int = 0, ceiling: int = NEVER
    ) -> None:
        self.newest = newest
        self._ceiling = ceiling
        self._votes = deque(votes, _VOTES)
        self._repeats = repeats

    def advance(self, times: NDArray[np.int64], leap: int) -> NDArray[np.int64]:
        """Take in these times, and give the newest believed time as of each."""
        if not len(times):
            return times
        voting = self._voting(times)
        reached = np.maximum.accumulate(np.concatenate(([self.newest], times)))
        if reached[-1] <= self._ceiling and (times - reached[:-1] <= leap).all():
            self.newest = int(reached[-1])
            self._votes.extend(times[voting][-_VOTES:].tolist())
            return reached[1:]
        believed = [self.newest, *(self._vote(time, leap) for time in times[voting].tolist())]
        return np.array(believed)[np.cumsum(voting)]

    def believe(self, now: int) -> None:
        """Nothing has come to contradict the last record. One dated after `now` is known wrong."""
        last = next((time for time in reversed(self._votes) if time <= now), NEVER)
        self.newest = max(self.newest, last)

    def state(self) -> list[Any]:
        steps = [after - before for before, after in pairwise([0, *self._votes])]
        return [self.newest, steps, self._repeats, self._ceiling]

    @classmethod
    def resume(cls, state: list[Any]) -> Clock:
        newest, steps, repeats, ceiling = state
        return cls(newest, accumulate(steps), repeats, ceiling)

    def _voting(self, times: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which times are the first, second, fourth and so on of a run of equal ones."""
        places = np.arange(len(times))
        changes = np.diff(times, prepend=self._votes[-1] if self._votes else NEVER) != 0
        ranks = places + 1 - np.maximum.accumulate(np.where(changes, places, -self._repeats))
        self._repeats = int(ranks[-1])
        return ranks & (ranks - 1) == 0

    def _vote(self, time: int, leap: int) -> int:
        seconded = bool(self._votes) and self._votes[-1] != time
        self._votes.append(time)
        if time <= self.newest + leap:
            if time > self._ceiling:
                self._ceiling = max(self._ceiling, _fence(self._votes) + leap)
            if self.newest < time <= self._ceiling:
                self.newest = time
        elif seconded:
            # Only the votes since the clock came near its time count, so that a sparse stream,
            # in which every step is a leap, is believed one record later.
            newest = self.newest
            votes = list(dropwhile(lambda vote: abs(vote - newest) > leap, self._votes))
            votes = votes or self._votes
            if (agreed := min(time, median_low(votes))) > newest + leap:
                self.newest = max(vote for vote in votes if vote <= agreed + leap)
        return self.newest


def _fence(votes: Iterable[int]) -> int:
    """Tukey's: above it lie outliers, and never the newest of evenly spaced times."""
    ordered = sorted(votes)
    low, high = (ordered[(len(ordered) - 1) * quarters // 4] for quarters in (1, 3))
    return high + (high - low) * 3 // 2
