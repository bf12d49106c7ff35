"""Calendar steps for queries: local days, weeks and months, which have no fixed length."""

from __future__ import annotations

import re
from calendar import monthrange
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo

from ..errors import UsageError
from ..times import to_datetime, to_micros

_STEP = re.compile(r"([1-9][0-9]{0,3})(d|w|mo)")
_MAX_STEPS = 20_000
_FIRST_DAY, _FIRST_MONDAY = date(1970, 1, 1).toordinal(), date(1970, 1, 5).toordinal()


@dataclass(frozen=True)
class Calendar:
    """Steps of `count` days, weeks or months (`unit` is d, w or mo) in a time zone.

    Steps begin at local midnight, weeks begin on Monday, and steps are numbered from 1970.
    """

    count: int
    unit: str
    zone: tzinfo

    @staticmethod
    def parse(text: str, zone: tzinfo | None) -> Calendar | None:
        """Parse a step such as `1d`, `2w` or `3mo`. Returns None if it is a fixed length instead.

        Without a zone, days and weeks are fixed lengths, and months follow UTC.
        """
        match = _STEP.fullmatch(text)
        if not match or (zone is None and match[2] != "mo"):
            return None
        return Calendar(int(match[1]), match[2], zone or UTC)

    def __str__(self) -> str:
        return f"{self.count}{self.unit}"

    def edges(self, first: int, last: int) -> tuple[int, ...]:
        """The boundaries of the steps from the one that holds `first` to the one that holds `last`.

        All are in microseconds since 1970.
        """
        try:
            numbers = range(self._number(first), self._number(last) + 2)
            if len(numbers) <= _MAX_STEPS:
                return tuple(sorted(set(map(self._start, numbers))))  # A zone can skip a whole day.
        except (ValueError, OverflowError):
            pass
        raise UsageError(f"the range is too long for steps of {self}; give --from and --to")

    def before(self, instant: int) -> int:
        """The same local time one step earlier. A day that the month lacks becomes its last."""
        local = to_datetime(instant).astimezone(self.zone)
        if self.unit != "mo":
            return to_micros(local - timedelta(days=self._days()[1]))
        year, month = divmod(local.year * 12 + local.month - 1 - self.count, 12)
        day = min(local.day, monthrange(year, month + 1)[1])
        return to_micros(local.replace(year, month + 1, day))

    def _number(self, instant: int) -> int:
        """The number of the step that holds an instant."""
        day = to_datetime(instant).astimezone(self.zone).date()
        if self.unit == "mo":
            return ((day.year - 1970) * 12 + day.month - 1) // self.count
        origin, days = self._days()
        return (day.toordinal() - origin) // days

    def _start(self, number: int) -> int:
        """The instant at which the step with this number begins."""
        if self.unit == "mo":
            years, month = divmod(number * self.count, 12)
            midnight = datetime(1970 + years, month + 1, 1)
        else:
            origin, days = self._days()
            midnight = datetime.fromordinal(origin + number * days)
        # Where clocks jump over midnight, this is the instant of the jump.
        return to_micros(midnight.replace(tzinfo=self.zone))

    def _days(self) -> tuple[int, int]:
        """For days and weeks: the ordinal of step 0's first day, and the days in a step."""
        return (_FIRST_MONDAY, 7 * self.count) if self.unit == "w" else (_FIRST_DAY, self.count)
