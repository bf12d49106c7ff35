"""Parses one date and time from text. No missing part is ever filled in from today's date."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d([.,]\d+)?)?)?(Z|[+-]\d\d(:?\d\d)?)?)?")
_BASIC_ISO = re.compile(r"\d{8}T\d{4}(\d\d([.,]\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"|(?= ?[ap]\.?m))(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<zone>[a-z]{1,5})?(?P<offset>[+-]\d\d?(?::?\d\d)?)?)?(?: ?[(\[][^)\]]*[)\]])?"
)
_NUMERIC = r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{4}|\d\d)"
_DATES = (
    r"(?P<year>\d{4})[-/.\u5e74] ?(?P<month>\d\d?|[a-z]{3,9})[-/.\u6708] ?(?P<day>\d\d?)\u65e5?",
    r"(?P<year>\d{4}):(?P<month>\d\d):(?P<day>\d\d)",  # as cameras write it
    _NUMERIC,
    rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
    rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}",
)
_PATTERNS = [
    *(re.compile(rf"{_WEEKDAY}{date}(?:(?:,? |t|:|_| at ){_CLOCK})?", re.ASCII) for date in _DATES),
    re.compile(rf"{_WEEKDAY}{_NAME} {_DAY} {_CLOCK} (?P<year>\d{{4}})", re.ASCII),
]
_NUMERIC_DATE = re.compile(rf"{_WEEKDAY}{_NUMERIC}(?!\d)", re.ASCII)
_WIDTHS = {"Y": 4, "y": 2, "m": 2, "d": 2, "H": 2, "I": 2, "M": 2, "S": 2, "j": 3}
_ADVICE = "give its layout with --time-format"


def read_date(text: str, order: str | None, zone: tzinfo) -> datetime:
    """Parse a date in any known notation. The result is naive unless the text names a zone.

    `order` (`dmy`, `mdy` or `ymd`) settles a date such as 01/02/2026, and `zone` an abbreviation
    such as CET. Raises ValueError with advice for the user.

    >>> read_date("25 Jan 2026 2:05 PM", None, UTC).isoformat()
    '2026-01-25T14:05:00'
    """
    if _ISO.fullmatch(text) or _BASIC_ISO.fullmatch(text):
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass  # 24:00 and leap seconds are dealt with below.
    tidy = " ".join(text.lower().split())
    for pattern in _PATTERNS if len(tidy) < 100 else ():
        if match := pattern.fullmatch(tidy):
            parts = match.groupdict()
            return _zoned(_day(parts, order) + _time_of_day(parts), parts, zone)
    raise ValueError(_ADVICE)


def read_formatted(text: str, time_format: str) -> datetime:
    """Parse as `strptime` does, but pad digits first: 35 under `%H%M` is 00:35, not 03:05."""
    words, codes = text.split(), time_format.split()
    if len(words) == len(codes):
        text = " ".join(map(_pad, words, codes))
    try:
        return datetime.strptime(text, time_format)
    except ValueError:
        raise ValueError(f"expected the --time-format {time_format!r}") from None


def orders_of(text: str) -> set[str] | None:
    """Which of `dmy` and `mdy` a date such as 01/02/2026 allows; None for any other text."""
    if not (match := _NUMERIC_DATE.match(text.strip().lower())):
        return None
    first, second = int(match["a"]), int(match["b"])
    if match["mark"] == "." and second <= 12:
        return {"dmy"}  # Nobody who writes dates with points puts the month first.
    return {order for order, month in (("dmy", second), ("mdy", first)) if month <= 12}


def _pad(word: str, code: str) -> str:
    """Restore the leading zeros of a word of digits that stands for several fixed-width codes."""
    if word.isdigit() and re.fullmatch(r"(%[YymdHIMSj]){2,}", code):
        return word.zfill(sum(_WIDTHS[letter] for letter in code[1::2]))
    return word


def _day(parts: dict[str, str], order: str | None) -> datetime:
    """Midnight of the date that a pattern's groups give."""
    if "a" in parts:
        if order is None and parts["mark"] != "." and int(parts["a"]) != int(parts["b"]):
            raise ValueError("give --date-order dmy or mdy to say which part is the day")
        named = dict(zip(order or "dmy", (parts["a"], parts["b"], parts["c"]), strict=True))
        year, month, day = named["y"], named["m"], named["d"]
    else:
        year, month, day = parts["year"], parts["month"], parts["day"]
    if not month.isdigit():
        month = next((str(n) for n, name in enumerate(_MONTHS, 1) if name.startswith(month)), "")
        if not month:
            raise ValueError("month names are read in English only")
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return datetime(century + int(year), int(month), int(day))
    except ValueError:
        advice = f" in the order {order} (--date-order)" if "a" in parts and order else ""
        raise ValueError(f"there is no such date{advice}") from None


def _time_of_day(parts: dict[str, str]) -> timedelta:
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    micros = int((parts["fraction"] or "").ljust(6, "0")[:6])
    if (hour, minute, second, micros) > (24, 0, 0, 0) or minute > 59 or second > 60:
        raise ValueError("there is no such time of day")
    if parts["half"]:
        if hour > 12:
            raise ValueError("there is no such time of day")
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    return timedelta(hours=hour, minutes=minute, seconds=second, microseconds=micros)


def _zoned(moment: datetime, parts: dict[str, str], zone: tzinfo) -> datetime:
    """Attach the offset or the zone abbreviation among a pattern's groups, if there is one."""
    name, offset = (parts["zone"] or "").upper(), parts["offset"]
    if name in ("", "Z", "UT", "UTC", "GMT"):
        if not offset:
            return moment.replace(tzinfo=UTC) if name else moment
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, 0)
        if int(hours) > 23 or int(minutes) > 59:
            raise ValueError("there is no such offset")
        shift = timedelta(hours=int(hours), minutes=int(minutes))
        return moment.replace(tzinfo=timezone(-shift if offset[0] == "-" else shift))
    # An abbreviation means different things in different countries.
    for fold in (0, 1):
        if not offset and (local := moment.replace(tzinfo=zone, fold=fold)).tzname() == name:
            return local
    raise ValueError(f"give --timezone the zone in which {name} is used, such as Europe/Paris")
