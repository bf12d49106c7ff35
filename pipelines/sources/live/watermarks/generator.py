"""Event time in one partition or file: the newest timestamp that can be trusted.

That timestamp depends only on the records before it in the same partition, never on where a poll
happened to end. A replay therefore admits the same records, on any runner.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from itertools import accumulate, dropwhile, pairwise
from statistics import median_low
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .....windowing.windows import MIN_TIMESTAMP

_VOTES = 128


class WatermarkGenerator:
    """Tracks `newest`, the newest accepted event time of a partition, in microseconds.

    A step forward of at most `max_step` is accepted at once. A longer jump may be a pause in the
    stream or one device's fast clock, and in a replay the wall clock cannot tell which. So the
    recent timestamps vote: a jump is accepted once most of them have made it. Until then a record
    counts in its own windows, but closes no others.

    Nor may small steps add up to a jump that the other records never made, as those of a drifting
    clock would. The drift bound is how far they may go before the votes are consulted again.

    A run of equal timestamps may be the rows of one item or a whole fleet on the same second, so
    the run gets one vote each time its length doubles.
    """

    def __init__(
        self,
        newest: int = MIN_TIMESTAMP,
        votes: Iterable[int] = (),
        run_length: int = 0,
        drift_bound: int = MIN_TIMESTAMP,
    ) -> None:
        self.newest = newest
        self._votes = deque(votes, _VOTES)
        self._run_length = run_length
        self._drift_bound = drift_bound

    def advance(self, times: NDArray[np.int64], max_step: int) -> NDArray[np.int64]:
        """Take in these event times, and return what `newest` was after each of them."""
        if not len(times):
            return times
        is_vote = self._select_votes(times)
        # `running_max[i]` is the newest time before record i, if every one is accepted.
        running_max = np.maximum.accumulate(np.concatenate(([self.newest], times)))
        if running_max[-1] <= self._drift_bound and (times - running_max[:-1] <= max_step).all():
            self.newest = int(running_max[-1])
            self._votes.extend(times[is_vote][-_VOTES:].tolist())
            return running_max[1:]
        accepted = [self.newest, *(self._vote(time, max_step) for time in times[is_vote].tolist())]
        return np.array(accepted)[np.cumsum(is_vote)]

    def accept_last(self, now: int) -> None:
        """After a silence, accept the last event time, unless it is after `now` and so is wrong."""
        last = next((time for time in reversed(self._votes) if time <= now), MIN_TIMESTAMP)
        self.newest = max(self.newest, last)

    def state(self) -> list[Any]:
        """The generator as JSON data. The votes are stored as differences, which are short."""
        steps = [after - before for before, after in pairwise([0, *self._votes])]
        return [self.newest, steps, self._run_length, self._drift_bound]

    @classmethod
    def resume(cls, state: list[Any]) -> WatermarkGenerator:
        newest, steps, run_length, drift_bound = state
        return cls(newest, accumulate(steps), run_length, drift_bound)

    def _select_votes(self, times: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Mark the times that are the first, second, fourth and so on of a run of equal ones."""
        places = np.arange(len(times))
        begins_run = np.diff(times, prepend=self._votes[-1] if self._votes else MIN_TIMESTAMP) != 0
        # The run that the last batch left open began at a negative place.
        run_starts = np.maximum.accumulate(np.where(begins_run, places, -self._run_length))
        ranks = places + 1 - run_starts
        self._run_length = int(ranks[-1])
        return ranks & (ranks - 1) == 0

    def _vote(self, time: int, max_step: int) -> int:
        """Count one vote, and return `newest` after it."""
        # The first timestamp, or a repeat of the last one, is no second opinion on a jump.
        is_new_evidence = bool(self._votes) and self._votes[-1] != time
        self._votes.append(time)
        if time <= self.newest + max_step:
            self._accept_step(time, max_step)
        elif is_new_evidence:
            self._accept_jump_by_majority(time, max_step)
        return self.newest

    def _accept_step(self, time: int, max_step: int) -> None:
        """Accept a small step, unless it has drifted too far beyond the other votes."""
        if time > self._drift_bound:
            self._drift_bound = max(self._drift_bound, _upper_fence(self._votes) + max_step)
        if self.newest < time <= self._drift_bound:
            self.newest = time

    def _accept_jump_by_majority(self, time: int, max_step: int) -> None:
        """If the median vote has jumped too, accept the newest vote that is within a step of it."""
        # Only the votes since event time came near `newest` count, so that a sparse stream, in
        # which every step is a jump, is accepted one record later.
        recent = list(dropwhile(lambda vote: abs(vote - self.newest) > max_step, self._votes))
        recent = recent or self._votes
        if (agreed := min(time, median_low(recent))) > self.newest + max_step:
            self.newest = max(vote for vote in recent if vote <= agreed + max_step)


def _upper_fence(votes: Iterable[int]) -> int:
    """Tukey's upper fence: outliers lie above it, but not the newest of evenly spaced times."""
    ordered = sorted(votes)
    low, high = (ordered[(len(ordered) - 1) * quarters // 4] for quarters in (1, 3))
    return high + (high - low) * 3 // 2
