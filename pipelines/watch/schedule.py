"""When a rule is judged, and on which stretch of time. Instants and lengths are in microseconds."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...windowing.windows import micros
from ..errors import UsageError
from ..store.selection import WindowGrid, floor_to
from ..times import format_duration
from .options import WatchOptions


@dataclass(frozen=True)
class Schedule:
    """The positions at which rules are judged, which are the multiples of `step`.

    A position is the start of the newest window in a stretch. That window has the length `size`,
    and the stretch the length `over`. Sessions are laid on such a grid by their starts. Without
    `--over` they are judged `per_session`, and a position is the exact start of one.
    """

    step: int
    size: int
    over: int
    per_session: bool = False

    @staticmethod
    def of(grid: WindowGrid, options: WatchOptions) -> Schedule:
        """The schedule of these options on a store. Raises `UsageError` if they do not suit it."""
        windows, over = grid.windows, micros(options.over or 0)
        if not windows.timed:
            raise UsageError(
                "the store's job ran without --window or --session, so it has no time to watch"
            )
        if windows.gap and over:
            step = math.gcd(over, windows.gap_us)
            return Schedule(step, step, over)
        if windows.gap:
            if options.rule and (flags := options.changed("by", "merge_keys", "against")):
                raise UsageError(f"each session has its own bounds, so {flags[0]} needs --over")
            return Schedule(1, 1, 1, per_session=True)
        size = format_duration(windows.size_us / 1e6)
        if over not in (0, windows.size_us) and grid.has_gaps:
            raise UsageError(
                f"the store's slide does not divide its windows, so --over can only be {size}"
            )
        if over % windows.size_us:
            raise UsageError(
                f"--over {format_duration(over / 1e6)} would cut through the stored windows; "
                f"use a multiple of {size}"
            )
        return Schedule(windows.slide_us, windows.size_us, over or windows.size_us)

    def position_of(self, window_start: int) -> int:
        """The first position whose stretch has the window with this start."""
        return floor_to(window_start, self.step)

    def last_ending_by(self, instant: int) -> int:
        """The last position whose stretch ends at or before the instant."""
        return floor_to(instant - self.size, self.step)

    def stretch(self, position: int) -> tuple[int, int]:
        """The start and the end of a position's stretch."""
        return position + self.size - self.over, position + self.size
