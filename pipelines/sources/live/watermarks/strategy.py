"""The settings that decide how watermarks advance and which records are late."""

from __future__ import annotations

import time
from dataclasses import dataclass

from .....windowing.windows import Windows, micros
from ....job.options import DELAY, MAX_AHEAD

_MAX_STEP = 60.0


@dataclass(frozen=True)
class WatermarkStrategy:
    """A job's windows, with its `--delay`, `--idle` and `--max-ahead` in seconds.

    `idle` is None unless the user chose it. Event times are in microseconds.
    """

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
    def advance_us(self) -> int:
        """The least event time from one window of a key to its next."""
        return self.windows.slide_us or self.windows.gap_us

    @property
    def max_step_us(self) -> int:
        """The longest step forward in event time that is accepted from one record alone."""
        longest = micros(self.max_ahead) + self.windows.size_us + self.windows.gap_us
        return min(longest, micros(_MAX_STEP))

    def latest_allowed(self) -> int:
        """The event time beyond which a record is now rejected as dated in the future."""
        return micros(time.time() + self.max_ahead)

    def present(self) -> int:
        """The latest event time that a record can now have without making a current one late."""
        return micros(time.time()) + self.delay_us

    def last_window_end(self, event_time: int) -> int:
        """The watermark at which the last window that holds a record of this time is emitted."""
        windows = self.windows
        if windows.gap:
            return event_time + windows.gap_us + windows.wait_us
        return event_time - event_time % windows.slide_us + windows.size_us + windows.wait_us
