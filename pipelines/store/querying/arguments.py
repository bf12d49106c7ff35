"""A query's arguments: parsed, validated, and checked against a store's settings."""

from __future__ import annotations

import math
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, tzinfo
from numbers import Integral
from typing import Any

from ....sketches import Summary
from ....sketches.aggregates.chances import CountPredicate
from ....windowing.windows import micros
from ...errors import UsageError
from ...job.kinds import TextLike, TextsLike, names
from ...job.options import Options
from ...job.settings import JobSettings
from ...times import find_zone, format_duration, iso, parse_duration, to_micros
from ..calendar import Calendar
from ..selection import Selection, WindowGrid, ceil_to, floor_to

Instant = datetime | date | str | float
Length = timedelta | str | float

# Short of the years 1 and 9999, so that a bound can be rounded to a window and still be printed.
_EARLIEST, _LATEST = (to_micros(datetime(year, 1, 1)) for year in (1000, 9000))
_EPOCH_SECONDS = re.compile(r"-?\d+(\.\d+)?")


@dataclass(frozen=True)
class Query:
    """A parsed query. Result options that are None take the value of the store's job."""

    selection: Selection
    quantiles: tuple[float, ...] | None = None
    top: int | None = None
    chances: tuple[str, ...] | None = None
    per_value: bool = False
    calendar: Calendar | None = None
    by: tuple[str, ...] = ()
    where: tuple[tuple[str, str], ...] = ()
    against: int | None = None
    """How much earlier the stretch lies that each row is compared with, in microseconds."""
    against_calendar: Calendar | None = None
    """The same in local days or in months, where the steps follow a calendar."""
    fill: bool = False
    sort: str | None = None
    limit: int | None = None
    adjust: str | None = None
    """The text of the file that `--adjust` names."""

    @classmethod
    def of(
        cls,
        *,
        start: Instant | None = None,
        end: Instant | None = None,
        keys: str | Iterable[str | None] | None = None,
        every: Length | None = None,
        merge_keys: bool = False,
        quantiles: Iterable[float] | None = None,
        top: int | None = None,
        chances: str | Iterable[str] | None = None,
        per_value: bool = False,
        timezone: str | None = None,
        by: TextsLike | None = None,
        where: Iterable[Any] | None = None,
        against: Length | None = None,
        fill: bool = False,
        sort: str | None = None,
        limit: int | None = None,
        adjust: TextLike | None = None,
    ) -> Query:
        """Parse the arguments of `query`, which documents them. Raises `UsageError`."""
        zone = find_zone(timezone or "UTC")
        now = datetime.now(UTC)
        first, last = (None if at is None else _instant(at, now, zone) for at in (start, end))
        if first is not None and last is not None and first >= last:
            raise UsageError(f"the range is empty: {iso(first)} is not before {iso(last)}")
        if keys is not None:
            keys = [keys] if isinstance(keys, str) else [_key(key) for key in keys]
        calendar = _calendar(every, None if timezone is None else zone)
        step = None if every is None or calendar else _length(every)
        levels = None if quantiles is None else tuple(quantiles)
        chances = (chances,) if isinstance(chances, str) else tuple(chances or ()) or None
        selection = Selection(first, last, keys, step, merge_keys)
        if limit is not None and not (isinstance(limit, Integral) and limit >= 1):
            raise UsageError(f"--limit takes a whole number from 1 up, not {limit!r}")
        if by and merge_keys:
            raise UsageError("--by and --merge-keys exclude each other; keep one")
        if fill and per_value and top is not None:
            raise UsageError("--fill cannot give zeros for the values that --top hides; keep one")
        return cls(
            selection,
            levels,
            top,
            chances,
            per_value,
            calendar,
            () if by is None else names(by),
            () if where is None else Options.options()["where"].checked(where),
            *_against(against, calendar),
            fill,
            sort,
            limit,
            None if adjust is None else Options.options()["adjust"].checked(adjust),
        )

    def between(self, start: int | None, end: int | None) -> Query:
        """The same query on the windows that start in [start, end), in microseconds."""
        return replace(self, selection=replace(self.selection, start=start, end=end))

    @property
    def compares_latest(self) -> bool:
        """Whether the range is the last stretch as long as `against`, as nothing else bounds it."""
        unbounded = (self.selection.start, self.selection.every, self.calendar) == (None,) * 3
        return self.against is not None and unbounded

    def settings(self, stored: JobSettings) -> JobSettings:
        """The settings of a job that would give the fields that this query asks for."""
        asked: dict[str, Any] = {"quantiles": self.quantiles, "top": self.top}
        asked = {name: value for name, value in asked.items() if value is not None}
        for name in [*asked, *(["top"] if self.per_value else [])]:
            if name not in stored.summary["aggregates"]:
                kept = ",".join(stored.summary["aggregates"])
                raise UsageError(f"the store has no {name}: its job ran with --aggregates {kept}")
        try:
            if self.chances:
                _check_tracked(self.chances, stored)
                asked["chances"] = self.chances
            summary = Summary(**stored.summary | asked).settings
        except ValueError as error:
            raise UsageError(str(error)) from None
        per_value = ("all" if self.top is None else "top") if self.per_value else None
        settings = replace(stored, summary=summary, per_value=per_value, adjust=self.adjust)
        settings.adjustment()  # Refuses a file that does not fit the store, before any work.
        return settings

    def selection_on(self, grid: WindowGrid, span: tuple[int, int] | None) -> Selection:
        """The selection, fitted to a store whose windows cover `span`.

        It gains the edges of calendar steps. Without steps, sliding windows are laid from the
        range's start, or else back from its end. Steps that would cut windows are refused.
        """
        selection, windows = self.selection, grid.windows
        start, end, every = selection.start, selection.end, selection.every
        if not windows.timed and (start, end, every, self.calendar, self.against) != (None,) * 5:
            raise UsageError(
                "the store's job ran without --window or --session, so its results have no time "
                "to choose from, to step through or to compare"
            )
        if self.against and self.compares_latest and span:
            start = (span[1] if end is None else end) - self.against
            selection = replace(selection, start=start)
        if self.calendar and span:
            first, last = span[0] if start is None else start, span[1] if end is None else end
            if not self.fill:
                first, last = max(first, span[0]), min(last, span[1])
            selection = replace(selection, edges=self.calendar.edges(first, max(first, last)))
            if grid.period and not selection.aligns_with(grid.period):
                period, fitting = grid.period, math.gcd(*selection.edges)
                raise UsageError(
                    f"steps of {self.calendar} in {self.calendar.zone} would cut through "
                    f"windows of {format_duration(period / 1e6)}; that takes a job whose --window "
                    f"divides {format_duration(fitting / 1e6)}"
                )
            return selection
        if every and grid.period and every % grid.period:
            step, period = (format_duration(length / 1e6) for length in (every, grid.period))
            raise UsageError(
                f"a step of {step} would cut through the stored windows; use a multiple of {period}"
            )
        if every or not grid.sliding:
            return selection
        if start is not None:
            return replace(selection, phase=ceil_to(start, windows.slide_us) % grid.period)
        if end is not None:
            last = floor_to(end - windows.size_us, windows.slide_us)
            return replace(selection, phase=last % grid.period)
        return selection


def _check_tracked(chances: Iterable[str], stored: JobSettings) -> None:
    """Refuse a chance of a count that the store's job did not track."""
    tracked = {CountPredicate.parse(text).counted for text in stored.summary.get("chances", ())}
    for text in chances:
        if (count := CountPredicate.parse(text).counted) not in tracked:
            only = f", only {', '.join(sorted(tracked))}" if tracked else ""
            raise UsageError(
                f"the store's job did not track {count}{only}; "
                f"run it into a new store with --chance {shlex.quote(text)}"
            )


def _key(key: str | None) -> str | None:
    if key is not None and not isinstance(key, str):
        raise UsageError(f"keys are text, as in results; write {str(key)!r}, not {key!r}")
    return key


def _instant(given: Instant, now: datetime, zone: tzinfo) -> int:
    """A bound of the range, in microseconds since 1970."""
    try:
        moment = _parse(given.strip(), now) if isinstance(given, str) else given
        if isinstance(moment, datetime):
            instant = to_micros(moment if moment.tzinfo else moment.replace(tzinfo=zone))
        elif isinstance(moment, date):
            instant = to_micros(datetime(moment.year, moment.month, moment.day, tzinfo=zone))
        else:
            instant = round(moment * 1e6)
        if _EARLIEST <= instant <= _LATEST:
            return instant
    except (ValueError, OverflowError):
        pass
    raise UsageError(
        f"{given!r} is not a time between the years 1000 and 9000; write 2026-01-05T10:00Z, "
        "2026-01-05, seconds since 1970, now, or '2h ago'"
    )


def _parse(text: str, now: datetime) -> datetime | float:
    """Parse a time into a datetime, or into seconds since 1970."""
    if text == "now":
        return now
    if text.endswith("ago"):
        return now - timedelta(seconds=parse_duration(text.removesuffix("ago").strip()))
    if len(text) in (4, 8) and text.isdigit() and text.startswith(("19", "20")):
        raise ValueError  # More likely a year or a date than a moment in 1970.
    if _EPOCH_SECONDS.fullmatch(text):
        return float(text)
    return datetime.fromisoformat(text.upper())


def _calendar(every: Length | None, zone: tzinfo | None) -> Calendar | None:
    """The calendar that `every` stands for, or None if it is a fixed length."""
    if isinstance(every, timedelta) and every == timedelta(days=every.days):
        every = f"{every.days}d"
    return Calendar.parse(every, zone) if isinstance(every, str) else None


def _against(given: Length | None, steps: Calendar | None) -> tuple[int | None, Calendar | None]:
    """The length of `against` in microseconds, and its calendar if the `steps` have one."""
    if given is None:
        return None, None
    calendar = _calendar(given, steps and steps.zone)
    if calendar is None or calendar.unit != "mo":
        return _length(given, "--against"), calendar
    if steps is None or steps.unit != "mo":
        raise UsageError(f"--against {calendar} needs steps of months, as in --every 1mo")
    return calendar.count * _length("30d"), calendar


def _length(given: Length, name: str = "a step") -> int:
    """A fixed length of time, in microseconds."""
    try:
        seconds = parse_duration(given) if isinstance(given, str) else given
    except ValueError as error:
        raise UsageError(str(error)) from None
    if isinstance(seconds, timedelta):
        seconds = seconds.total_seconds()
    if not 0.001 <= seconds < 1e10 or not math.isclose(seconds * 1e6, micros(seconds)):
        raise UsageError(f"{name} must be a positive whole number of milliseconds, found {given}")
    return micros(seconds)
