"""One emission of a window."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ..sketches import Summary

Timing = Literal["early", "on_time", "late"]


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
