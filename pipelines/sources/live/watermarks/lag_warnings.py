"""Warnings that results are overdue: the job is too slow, or one input holds the others up."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from .....windowing.windows import MIN_TIMESTAMP
from ....text import counted, say
from ....times import iso
from ..source_reader import Backlog

_PERIOD = 10.0
_REMIND_EVERY = 60.0


class Straggler(NamedTuple):
    """A partition or file that is read to its end, and yet far behind the others in event time."""

    label: str
    event_time: int


class LagWarnings:
    """Warns of a straggler or a growing backlog that lasts a whole period, so not of a burst."""

    def __init__(self, now: float) -> None:
        self._period_ends = now + _PERIOD
        self._muted_until = now
        self._straggler: str | None = None
        self._straggling_since = now
        self._least_backlog = self._least_backlog_before = math.inf

    def observe(
        self, now: float, backlogs: Mapping[str, Backlog], straggler: Straggler | None
    ) -> None:
        """Take in the state after a poll, and warn if that is due."""
        if (label := straggler and straggler.label) != self._straggler:
            self._straggler, self._straggling_since = label, now
        is_growing = self._backlog_grew(now, sum(backlog.size for backlog in backlogs.values()))
        if now < self._muted_until:
            return
        if straggler and now > self._straggling_since + _PERIOD:
            say(_straggler_warning(*straggler))
        elif is_growing and not straggler:  # The others wait for one, so their backlogs grow.
            say(_backlog_warning(backlogs))
        else:
            return
        self._muted_until = now + _REMIND_EVERY

    def _backlog_grew(self, now: float, backlog: int) -> bool:
        """Whether a period has just ended whose least backlog was above that of the one before."""
        self._least_backlog = min(self._least_backlog, backlog)
        if now < self._period_ends:
            return False
        grew = self._least_backlog > self._least_backlog_before > 0
        self._least_backlog_before, self._least_backlog = self._least_backlog, math.inf
        self._period_ends = now + _PERIOD
        return grew


def _straggler_warning(name: str, newest: int) -> str:
    if newest == MIN_TIMESTAMP:
        cause = "it has not yet given a time to go by; a shorter --idle would pass over it"
    else:
        cause = f"its records have only reached {iso(newest)}; check its producer and its clock"
    return f"warning: {name} holds the windows open: {cause}"


def _backlog_warning(backlogs: Mapping[str, Backlog]) -> str:
    name, (size, unit) = max(backlogs.items(), key=lambda entry: entry[1].size)
    amount = counted(size, unit.removesuffix("s"))
    return (
        f"warning: falling behind: {name} has {amount} unread, and the backlog is growing; "
        "compute fewer --aggregates, use longer windows, or check the outputs' speed"
    )
