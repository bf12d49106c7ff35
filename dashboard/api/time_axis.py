"""The ranges and steps that suit a store's windows. Instants and lengths are in microseconds."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, tzinfo

from ...pipelines.errors import UsageError
from ...pipelines.store.selection import Selection, WindowGrid, ceil_to, floor_to
from ...pipelines.times import format_duration
from .params import ALL, Params
from .steps import DAY, Interval, TimeFrame, length_of

_FINEST_RANGE, _USUAL_RANGE = 10, 60
"""How many windows the shortest range on offer holds, and how many the default range does."""

_RANGES = list(map(length_of, ["1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d", "365d"]))
_HOURS = "1ms 10ms 100ms 1s 2s 5s 10s 30s 1m 2m 5m 10m 30m 1h 3h 6h 12h"
_STEPS = f"{_HOURS} 1d 7d 30d 365d 3650d".split()
_LOCAL_STEPS = f"{_HOURS} 1d 1w 1mo 3mo 12mo 120mo".split()


def format_length(length: int) -> str:
    """A length as the API writes it, such as `10m` or `all`."""
    return "all" if length == ALL else format_duration(length / 1e6)


class TimeAxis:
    """The time that a store covers, and the ranges and steps that its windows allow.

    `unit` is the finest step. The windows that can be merged start in [`first`, `last`).
    """

    def __init__(self, grid: WindowGrid, span: tuple[int, int]) -> None:
        self._grid = grid
        first, last = span
        if grid.period:
            self.unit = grid.period
            self.first = ceil_to(first, self.unit)
            self.last = floor_to(last - grid.windows.size_us, self.unit) + self.unit
        else:
            self.unit = max(n for n in map(length_of, _STEPS) if n <= grid.windows.gap_us)
            self.first, self.last = floor_to(first, self.unit), ceil_to(last, self.unit)

    def intervals(self, zone: tzinfo | None) -> list[Interval]:
        """The steps on offer, finest first. With a zone, they include calendar weeks and months."""
        usual = (Interval.parse(text, zone) for text in (_LOCAL_STEPS if zone else _STEPS))
        fitted = [self.fit(interval) for interval in usual if interval.length >= self.unit]
        by_length = {interval.length: interval for interval in (Interval(self.unit), *fitted)}
        return [by_length[length] for length in sorted(by_length)]

    @property
    def ranges(self) -> list[int]:
        """The values of `last` on offer, shortest first."""
        shortest, longest = _FINEST_RANGE * self.unit, self.last - self.first
        return [length for length in _RANGES if shortest <= length <= longest] + [ALL]

    @property
    def usual_range(self) -> int:
        """The default value of `last`."""
        return next(n for n in self.ranges if n >= _USUAL_RANGE * self.unit or n == ALL)

    def fit(self, interval: Interval) -> Interval:
        """Round a fixed step up to one that cuts no window.

        Whether calendar steps cut windows depends on the range, so `frame` handles those.
        """
        return interval if interval.calendar else Interval(self._next_start(interval.length))

    def frame(self, params: Params, interval: Interval) -> TimeFrame:
        """The requested range, clipped to what the store holds and cut into steps.

        `last` counts back from the newest window and not from the clock, so that it suits old data
        too. It is extended back to the start of a step, so that the first is not partial. Calendar
        steps that would cut windows fall back to UTC's calendar, and then to a fixed length.
        """
        if calendar := interval.calendar:
            for zone in (calendar.zone, UTC):
                with suppress(UsageError):  # The range has too many calendar steps to list.
                    zoned = Interval(interval.length, replace(calendar, zone=zone))
                    frame = self._frame(params, zoned)
                    if frame.cut(Selection()).aligns_with(self._grid.period or 1):
                        return frame
            interval = self.fit(Interval(floor_to(interval.length, DAY)))
        return self._frame(params, interval)

    def _frame(self, params: Params, interval: Interval) -> TimeFrame:
        if params.last:
            start = max(self.first, self.last - params.last)
            whole_step = interval.edges(start, start + 1)[0]
            return TimeFrame(max(self.first, whole_step), self.last, interval)
        start = self.first if params.start is None else self._next_start(params.start)
        end = self.last if params.end is None else self._next_start(params.end)
        if end <= self.first or start >= self.last:
            return TimeFrame(start, start, interval)
        return TimeFrame(max(start, self.first), min(end, self.last), interval)

    def _next_start(self, instant: int) -> int:
        """The first instant, from this one on, at which a disjoint window can start."""
        return ceil_to(instant, self._grid.period or 1)
