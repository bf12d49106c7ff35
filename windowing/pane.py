"""Panes: the results that a window emits, one at a time (`Pane`) or in batches (`Panes`)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..sketches import Summary
from ..sketches.kernels.arrays import Ints
from ..sketches.summary import summary_at
from . import serde
from .alerts import Alerts
from .partials import WindowPartials

Timing = Literal["early", "on_time", "late"]

TIMINGS: tuple[Timing, ...] = ("early", "on_time", "late")
EARLY, ON_TIME, LATE = range(3)


@dataclass(frozen=True)
class Pane:
    """One result of one key's window: a summary of all that the window holds so far.

    A later pane of a window never has fewer items than an earlier one, and replaces it. A session's
    pane replaces the earlier panes of its key that lie within its bounds.

    Args:
        key: The key, or None for the null key.
        start: The window's start in microseconds since the epoch, or None without windows.
        end: The window's end, which is not part of it, likewise.
        timing: "early" before the watermark reaches the end, "on_time" when it does, and "late"
            for a correction after that.
        summary: The window's `Summary`, which can be estimated, merged or stored.

    >>> from probstream.sketches import Items
    >>> pane = Pane("gate", 0, 60_000_000, "on_time", Summary())
    >>> pane.summary.update(Items.from_dicts([{"car": 0.5}]))
    >>> pane.summary.estimate()["count"]
    0.5
    """

    key: str | None
    start: int | None
    end: int | None
    timing: Timing
    summary: Summary


@dataclass(frozen=True)
class Panes:
    """A batch of panes, one for each row of `partials`.

    `timings` holds indices into `TIMINGS`. The rows' flags are the alerts that these panes raise.
    """

    partials: WindowPartials
    timings: Ints

    @staticmethod
    def of(partials: WindowPartials, timings: Ints | int, alerts: Alerts) -> Panes:
        """Panes of these whole windows, flagged with the alerts that they newly raise."""
        raised = partials.with_flags(alerts.raised(partials))
        return Panes(raised, np.zeros(len(partials), int) + timings)

    @staticmethod
    def concat(parts: Sequence[Panes]) -> Panes:
        timings = np.concatenate([part.timings for part in parts])
        return Panes(WindowPartials.concat([part.partials for part in parts]), timings)

    def __len__(self) -> int:
        return len(self.timings)

    def take(self, rows: Ints) -> Panes:
        return Panes(self.partials.take(rows), self.timings[rows])

    def each(self) -> Iterator[Pane]:
        """Yield each row as a `Pane`."""
        partials = self.partials
        columns = partials.keys.to_pylist(), partials.starts.tolist(), partials.ends.tolist()
        for row, (key, start, end) in enumerate(zip(*columns, strict=True)):
            start, end = (start, end) if start < end else (None, None)
            timing = TIMINGS[self.timings[row]]
            yield Pane(key, start, end, timing, summary_at(partials.summaries, row))

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (serde.encode(self.partials), self.timings)


def _from_bytes(partials: bytes, timings: Ints) -> Panes:
    return Panes(serde.decode(partials), timings)
