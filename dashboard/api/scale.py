"""The ranges and steps that suit a store's windows. Instants and lengths are in microseconds."""

from __future__ import annotations

from dataclasses import dataclass

from ...pipelines.store.selection import Grid, ceil_to, floor_to
from ...pipelines.times import format_duration, parse_duration
from .ask import ALL, Ask

_FINEST_RANGE, _USUAL_RANGE = 10, 60
"""How many windows the shortest range on offer holds, and how many the first one shown."""


def _lengths(text: str) -> list[int]:
    return [round(parse_duration(word) * 1e6) for word in text.split()]


_RANGES = _lengths("1m 5m 15m 1h 6h 1d 7d 30d 365d")
_STEPS = _lengths(
    "1ms 10ms 100ms 1s 2s 5s 10s 30s 1m 2m 5m 10m 30m 1h 3h 6h 12h 1d 7d 30d 365d 3650d"
)


def spell(length: int) -> str:
    return "all" if length == ALL else format_duration(length / 1e6)


@dataclass(frozen=True)
class Frame:
    """A range cut into steps. They are aligned to the epoch, so the outer two may be partial."""

    start: int
    end: int
    every: int

    @property
    def starts(self) -> range:
        first = floor_to(self.start, self.every)
        return range(first, self.end if self.start < self.end else first, self.every)

    @property
    def steps(self) -> list[tuple[int, int]]:
        return [(max(at, self.start), min(at + self.every, self.end)) for at in self.starts]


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
            self.unit = max(step for step in _STEPS if step <= grid.windows.gap_us)
            self.first, self.last = floor_to(first, self.unit), ceil_to(last, self.unit)

    @property
    def steps(self) -> list[int]:
        return sorted({self.fit(step) for step in _STEPS if step >= self.unit} | {self.unit})

    @property
    def ranges(self) -> list[int]:
        shortest, longest = _FINEST_RANGE * self.unit, self.last - self.first
        return [length for length in _RANGES if shortest <= length <= longest] + [ALL]

    @property
    def usual_range(self) -> int:
        return next(n for n in self.ranges if n >= _USUAL_RANGE * self.unit or n == ALL)

    def fit(self, step: int) -> int:
        """The shortest step, no shorter than this one, that cuts no window."""
        return ceil_to(step, self._grid.stride or 1)

    def frame(self, ask: Ask, every: int) -> Frame:
        """The range that was asked for, cut to what the store holds.

        `last` counts back from the newest window rather than from the clock, so that it suits a
        store of last year's files too. It counts whole steps, so that the first is not partial.
        """
        if ask.last:
            start = ceil_to(self.last, every) - ceil_to(ask.last, every)
            return Frame(max(start, self.first), self.last, every)
        start = self.first if ask.start is None else self.fit(ask.start)
        end = self.last if ask.end is None else self.fit(ask.end)
        if end <= self.first or start >= self.last:
            return Frame(start, start, every)
        return Frame(max(start, self.first), min(end, self.last), every)
