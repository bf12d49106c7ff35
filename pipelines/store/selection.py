"""Which stored windows a range of time selects. Instants and lengths are in microseconds.

A window belongs to the range, and to the step, that holds its start. Ranges therefore add up: [a,
b) and [b, c) select the windows of [a, c), each once.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...windowing.windows import Windows

_MINUTE = 60_000_000
_ROLLUPS = (_MINUTE, 10 * _MINUTE, 60 * _MINUTE, 1440 * _MINUTE)
"""The possible roll-up lengths. Each divides the next, so roll-ups are disjoint or nested."""

MIN_ROLLUP_SKETCHES = 4
"""A roll-up of fewer sketches than this is not worth its space."""
MIN_SLIM_ROLLUP_SKETCHES = 20
"""The same in a slim store, where space counts for more than the speed of short ranges."""


@dataclass(frozen=True)
class Selection:
    """The windows that start in [start, end), and how they are grouped into result rows.

    `keys` None means all keys. There is a row for each step and key, or with `merge_keys` for each
    step. Steps have the length `every`, aligned to the instant `origin`, or lie between the
    calendar's `edges`, which must enclose all selected windows. With neither, the range is one
    step. Of sliding windows, only those that start `phase` after a multiple of `WindowGrid.period`
    are selected.
    """

    start: int | None = None
    end: int | None = None
    keys: Collection[str | None] | None = None
    every: int | None = None
    merge_keys: bool = False
    phase: int = 0
    edges: tuple[int, ...] = ()
    origin: int = 0

    def aligns_with(self, length: int) -> bool:
        """Whether every step boundary is a multiple of `length`."""
        return all(edge % length == 0 for edge in (self.every or 0, self.origin, *self.edges))


@dataclass(frozen=True)
class WindowGrid:
    """The positions of a store's windows in time, and the roll-ups that suit them."""

    windows: Windows

    @cached_property
    def period(self) -> int:
        """The distance from a window's start to that of the next window that it does not overlap.

        It is 0 for sessions, and for a store without windows.
        """
        return self.windows.disjoint_period_us

    @cached_property
    def sliding(self) -> bool:
        return self.windows.slide_us != self.windows.size_us

    @property
    def has_gaps(self) -> bool:
        """Whether disjoint windows leave time uncovered, as the slide does not divide the size."""
        return self.period != self.windows.size_us

    @cached_property
    def rollup_lengths(self) -> tuple[int, ...]:
        """The lengths of the roll-ups that writers keep, shortest first."""
        shortest = self.period or self.windows.gap_us
        return tuple(length for length in _ROLLUPS if 0 < MIN_ROLLUP_SKETCHES * shortest <= length)

    def is_disjoint(self, start: Any) -> Any:
        """Whether a window is among the non-overlapping ones that are laid from the epoch.

        `start` is the window's start, or an array of starts.
        """
        return not self.sliding or start % self.period == 0

    def phases(self, selection: Selection) -> list[int]:
        """Each `phase` at which a window can start in the selection's range."""
        if not self.sliding:
            return [0]
        starts = range(0, self.period, self.windows.slide_us)
        if selection.start is None or selection.end is None:
            return list(starts)
        length = selection.end - selection.start
        return [phase for phase in starts if (phase - selection.start) % self.period < length]

    def cover(self, start: Any, end: Any, phase: int) -> tuple[Any, Any]:
        """The time that is covered by the windows which start in [start, end), stored or not.

        Each bound is None, an instant, or an array of instants.
        """
        if not self.period:
            return start, end
        if start is not None:
            start = ceil_to(start - phase, self.period) + phase
        if end is not None:
            end = ceil_to(end - phase, self.period) + phase - self.period + self.windows.size_us
        return start, end


def floor_to(instant: int, length: int) -> int:
    return instant - instant % length


def ceil_to(instant: int, length: int) -> int:
    return instant + -instant % length
