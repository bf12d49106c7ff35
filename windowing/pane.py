"""One emission of a window, and many at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..sketches import Summary
from ..sketches.kernels.arrays import Ints
from ..sketches.summary import summary_at
from . import span_bytes
from .alerts import Alerts
from .spans import Spans

Timing = Literal["early", "on_time", "late"]

TIMINGS: tuple[Timing, ...] = ("early", "on_time", "late")
EARLY, ON_TIME, LATE = range(3)


@dataclass(frozen=True)
class Pane:
    """Everything that one key's window holds so far.

    `start` and `end` are microseconds since the epoch, or None for the one window of a run
    without windows. A later pane of a window never has fewer items than an earlier one. A
    session's pane supersedes the earlier panes of its key that lie within its bounds.
    """

    key: str | None
    start: int | None
    end: int | None
    timing: Timing
    summary: Summary


@dataclass(frozen=True)
class Panes:
    """`timings` are places in `TIMINGS`. The spans' marks are the alerts that these panes raise."""

    spans: Spans
    timings: Ints

    @staticmethod
    def of(spans: Spans, timings: Ints | int, alerts: Alerts) -> Panes:
        return Panes(spans.with_flags(alerts.raised(spans)), np.zeros(len(spans), int) + timings)

    @staticmethod
    def concat(parts: Sequence[Panes]) -> Panes:
        timings = np.concatenate([part.timings for part in parts])
        return Panes(Spans.concat([part.spans for part in parts]), timings)

    def __len__(self) -> int:
        return len(self.timings)

    def take(self, rows: Ints) -> Panes:
        return Panes(self.spans.take(rows), self.timings[rows])

    def each(self) -> Iterator[Pane]:
        spans = self.spans
        bounds = zip(spans.starts.tolist(), spans.ends.tolist(), strict=True)
        for row, (key, (start, end)) in enumerate(zip(spans.keys.to_pylist(), bounds, strict=True)):
            start, end = (start, end) if start < end else (None, None)
            yield Pane(
                key, start, end, TIMINGS[self.timings[row]], summary_at(spans.summaries, row)
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (span_bytes.encode(self.spans), self.timings)


def _from_bytes(spans: bytes, timings: Ints) -> Panes:
    return Panes(span_bytes.decode(spans), timings)
