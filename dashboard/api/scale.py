"""The ranges and steps that suit a store's windows. Instants and lengths are in microseconds."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, tzinfo

from ...pipelines.errors import UsageError
from ...pipelines.store.selection import Grid, Selection, ceil_to, floor_to
from ...pipelines.times import format_duration
from .ask import ALL, Ask
from .steps import DAY, Frame, Pace, length_of

_FINEST_RANGE, _USUAL_RANGE = 10, 60
"""How many windows the shortest range on offer holds, and how many the first one shown."""

_RANGES = list(map(length_of, ["1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d", "365d"]))
_HOURS = "1ms 10ms 100ms 1s 2s 5s 10s 30s 1m 2m 5m 10m 30m 1h 3h 6h 12h"
_STEPS = f"{_HOURS} 1d 7d 30d 365d 3650d".split()
_LOCAL_STEPS = f"{_HOURS} 1d 1w 1mo 3mo 12mo 120mo".split()


def spell(length: int) -> str:
    return "all" if length == ALL else format_duration(length / 1e6)


class Scale:
    """`unit` is the finest step. The windows that can be merged start in [`first`, `last`)."""

    def __init__(self, grid: Grid, span: tuple[int, int]) -> None:
        self._grid = grid
        first, last = span
        if grid.stride:
            self.unit = grid.stride
            self.first = ceil_to(first, self.unit)
            self.last = floor_to(last - grid.windows.size_us, self.unit) + self.unit
        else:
            self.unit = max(n for n in map(length_of, _STEPS) if n <= grid.windows.gap_us)
            self.first, self.last = floor_to(first, self.unit), ceil_to(last, self.unit)

    def paces(self, zone: tzinfo | None) -> list[Pace]:
        """Finest first."""
        usual = (Pace.parse(text, zone) for text in (_LOCAL_STEPS if zone else _STEPS))
        fitted = [self.fit(pace) for pace in usual if pace.length >= self.unit]
        by_length = {pace.length: pace for pace in (Pace(self.unit), *fitted)}
        return [by_length[length] for length in sorted(by_length)]

    @property
    def ranges(self) -> list[int]:
        shortest, longest = _FINEST_RANGE * self.unit, self.last - self.first
        return [length for length in _RANGES if shortest <= length <= longest] + [ALL]

    @property
    def usual_range(self) -> int:
        return next(n for n in self.ranges if n >= _USUAL_RANGE * self.unit or n == ALL)

    def fit(self, pace: Pace) -> Pace:
        """The shortest step, no shorter than this one, that cuts no window.

        Whether a calendar's do depends on the range, so `frame` sees to those.
        """
        return pace if pace.calendar else Pace(self._next_start(pace.length))

    def frame(self, ask: Ask, pace: Pace) -> Frame:
        """The range that was asked for, cut to what the store holds.

        `last` counts back from the newest window rather than from the clock, so that it suits a
        store of last year's files too. It counts whole steps, so that the first is not partial.
        """
        if calendar := pace.calendar:
            for zone in (calendar.zone, UTC):
                with suppress(UsageError):  # It has too many steps to list.
                    frame = self._frame(ask, Pace(pace.length, replace(calendar, zone=zone)))
                    if frame.cut(Selection()).respects(self._grid.stride or 1):
                        return frame
            pace = self.fit(Pace(floor_to(pace.length, DAY)))
        return self._frame(ask, pace)

    def _frame(self, ask: Ask, pace: Pace) -> Frame:
        if ask.last:
            count = -(-ask.last // pace.length)
            edges = pace.edges(max(self.first, self.last - (count + 1) * pace.length), self.last)
            return Frame(max([self.first, *edges[-count - 1 :][:1]]), self.last, pace)
        start = self.first if ask.start is None else self._next_start(ask.start)
        end = self.last if ask.end is None else self._next_start(ask.end)
        if end <= self.first or start >= self.last:
            return Frame(start, start, pace)
        return Frame(max(start, self.first), min(end, self.last), pace)

    def _next_start(self, instant: int) -> int:
        return ceil_to(instant, self._grid.stride or 1)
