"""Warnings that results are overdue: the job is too slow, or one input holds the others up."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ...text import say
from ...times import iso
from ..tap import Backlog
from .clock import NEVER

_PERIOD = 10.0
_REMIND_EVERY = 60.0


class Lag:
    """Only what lasts for a whole period is reported, so that a burst is not."""

    def __init__(self, now: float) -> None:
        self._period_ends = now + _PERIOD
        self._quiet_until = now
        self._holder: str | None = None
        self._held_since = now
        self._least = self._least_before = math.inf

    def note(
        self, now: float, backlogs: Mapping[str, Backlog], holder: tuple[str, int] | None
    ) -> None:
        """`holder` is the name and time of a part that is read to its end, and far behind."""
        if (name := holder and holder[0]) != self._holder:
            self._holder, self._held_since = name, now
        # A job that keeps up, or catches up, drains its input to a lower level each period.
        self._least = min(self._least, sum(backlog.size for backlog in backlogs.values()))
        growing = False
        if now >= self._period_ends:
            growing = self._least > self._least_before > 0
            self._least_before, self._least = self._least, math.inf
            self._period_ends = now + _PERIOD
        if now < self._quiet_until:
            return
        if holder and now > self._held_since + _PERIOD:
            say(_holding(*holder))
        elif growing and not holder:  # The others wait for a holder, so their backlogs grow.
            say(_behind(backlogs))
        else:
            return
        self._quiet_until = now + _REMIND_EVERY


def _holding(name: str, newest: int) -> str:
    if newest == NEVER:
        cause = "it has not yet given a time to go by; a shorter --idle would pass over it"
    else:
        cause = f"its records have only reached {iso(newest)}; check its producer and its clock"
    return f"warning: {name} holds the windows open: {cause}"


def _behind(backlogs: Mapping[str, Backlog]) -> str:
    name, (size, unit) = max(backlogs.items(), key=lambda entry: entry[1].size)
    return (
        f"warning: falling behind: {size:,} {unit} wait in {name}, and the backlog is growing; "
        "compute fewer --aggregates, use longer windows, or check the outputs' speed"
    )
