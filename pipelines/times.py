"""Parsing and formatting of timestamps, durations and time zones.

A timestamp is a whole number of microseconds since 1970, and a duration a number of seconds.
"""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from .errors import UsageError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {"w": 604_800, "d": 86_400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?")
_PART = re.compile(r"(\d+(?:\.\d+)?)(ms|[wdhms])")


@lru_cache(maxsize=1024)  # Every key of a window has the same bounds.
def iso(micros: int) -> str:
    """A timestamp as ISO 8601 in UTC, with a fraction of a second only where there is one.

    >>> iso(1_500_000)
    '1970-01-01T00:00:01.500Z'
    """
    digits = "microseconds" if micros % 1000 else "milliseconds" if micros % 10**6 else "seconds"
    return to_datetime(micros).isoformat(timespec=digits).replace("+00:00", "Z")


def to_datetime(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=micros)


def to_micros(moment: datetime) -> int:
    """The timestamp of a datetime. One with no zone is read as UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(microseconds=1)


def parse_duration(text: str) -> float:
    """The seconds in a duration such as `90s` or `1.5m`. Only zero may go without a unit.

    >>> parse_duration("1h30m")
    5400.0
    """
    if text != "0" and (not text or _PART.sub("", text)):
        raise ValueError(f"{text!r} is not a duration; write it as 500ms, 10s, 5m, 1h30m or 1d")
    return float(sum(float(number) * _UNITS[unit] for number, unit in _PART.findall(text)))


def format_duration(seconds: float) -> str:
    """A duration in the largest unit that divides it, as `parse_duration` reads it.

    >>> format_duration(5400)
    '90m'
    """
    millis = round(seconds * 1000)
    for unit in "dhms":
        whole, rest = divmod(millis, round(_UNITS[unit] * 1000))
        if whole and not rest:
            return f"{whole}{unit}"
    return f"{millis}ms"


def find_zone(name: str) -> tzinfo:
    """The time zone with a name such as `Europe/Paris`, or an offset such as `+05:30`."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise UsageError(
            f"unknown time zone {name!r}; give --timezone a name such as Europe/Paris, or +05:30"
        ) from None
