"""A range of time cut into steps. Instants and lengths are in microseconds."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import cached_property
from itertools import pairwise

from ...pipelines.store.calendar import Calendar
from ...pipelines.store.selection import Selection, floor_to
from ...pipelines.times import format_duration, parse_duration

Step = tuple[int, int]
"""The start and end of one step."""

DAY = 86_400 * 10**6
_UNITS = {"d": DAY, "w": 7 * DAY, "mo": DAY * 146_097 // 4800}
"""The mean length of each calendar unit. 400 years have 146,097 days and 4,800 months."""


def length_of(text: str) -> int:
    """Parse a duration such as `5m` into microseconds, rounded to a whole millisecond."""
    seconds = parse_duration(text)
    if not 0.001 <= seconds <= 1e10:
        raise ValueError(f"expected a length from 1ms to 300 years, found {text}")
    return round(seconds * 1000) * 1000


@dataclass(frozen=True)
class Interval:
    """The size of a step: a fixed `length` from the epoch, or a calendar's step and its mean
    length.
    """

    length: int
    calendar: Calendar | None = None

    @staticmethod
    def parse(text: str, zone: tzinfo | None) -> Interval:
        """Parse a step as `probstream query` does: without a zone, days and weeks are fixed."""
        if calendar := Calendar.parse(text, zone):
            return Interval(calendar.count * _UNITS[calendar.unit], calendar)
        return Interval(length_of(text))

    def __str__(self) -> str:
        return str(self.calendar or format_duration(self.length / 1e6))

    def follows(self, zone: tzinfo | None) -> bool:
        """Whether the steps follow that zone's calendar."""
        return self.calendar is not None and self.calendar.zone == (zone or UTC)

    def edges(self, start: int, end: int) -> Sequence[int]:
        """The boundaries of the whole steps that cover [start, end)."""
        if start >= end:
            return ()
        if self.calendar:
            return self.calendar.edges(start, end - 1)
        return range(floor_to(start, self.length), end + self.length, self.length)


@dataclass(frozen=True)
class TimeFrame:
    """The range [start, end) cut into steps. The first and last are clipped, and may be partial."""

    start: int
    end: int
    interval: Interval

    @cached_property
    def edges(self) -> Sequence[int]:
        return self.interval.edges(self.start, self.end)

    @property
    def span(self) -> Step:
        return self.start, self.end

    @property
    def count(self) -> int:
        return max(0, len(self.edges) - 1)

    @cached_property
    def steps(self) -> list[Step]:
        return [(max(a, self.start), min(b, self.end)) for a, b in pairwise(self.edges)]

    def step_at(self, instant: int) -> Step:
        """The step that holds an instant, or the first step for an earlier instant."""
        return self.steps[max(0, bisect_right(self.edges, instant) - 1)]

    def is_partial(self, step: Step) -> bool:
        return step[0] not in self.edges or step[1] not in self.edges

    def cut(self, selection: Selection) -> Selection:
        """The selection with this frame's range and steps."""
        selection = replace(selection, start=self.start, end=self.end)
        if self.interval.calendar:
            return replace(selection, edges=tuple(self.edges))
        return replace(selection, every=self.interval.length)
