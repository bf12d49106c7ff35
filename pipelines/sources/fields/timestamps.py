"""Converts time columns (typed, epoch numbers or text) to microseconds since 1970, in UTC."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, Mask
from ...times import find_zone, to_datetime, to_micros
from ..records.file_format import FileFormat
from ..records.table import Column, Faults
from .dates import read_date, read_formatted
from .numbers import MISSING, normalize_number
from .ragged import nulls_of
from .text import add_fault, add_faults, as_plain_text, distinct, excerpt, is_number, pc, plain

UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}

# Windows around any time between these still have bounds that can be written down.
_EARLIEST, _LATEST = to_micros(datetime(1000, 1, 1)), to_micros(datetime(9000, 1, 1))
_INT64_MAX = np.iinfo(np.int64).max
_MINUTE, _DAY = 60_000_000, 86_400_000_000
_EXCEL_1970 = 25_569
_NUMBER = re.compile(r"[+-]?(\d++\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_HAS_ZONE = re.compile(r"[T ].*[Z+-]")


def unit_of(magnitude: np.ndarray | float) -> Ints:
    """Guess an epoch number's unit: the first in `UNITS` that puts it before the year 5138.

    Gives the unit's index.
    """
    return np.searchsorted([1e11, 1e14, 1e17], magnitude, "right")


def time_text(columns: Sequence[Column], faults: Faults) -> pa.Array:
    """The columns of `--time` as one column of text, joined with spaces."""
    parts = [as_plain_text(column, "time", faults) for column in columns]
    return parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, " ")


class TimestampReader:
    """Reads the times of one input, and appends what the user should know to `notes`."""

    def __init__(self, fmt: FileFormat, notes: list[str]) -> None:
        self._options = fmt.options
        self._unit_is_guessed = fmt.given.time_unit is None
        self._zone = find_zone(self._options.timezone)
        self._notes = notes

    def read(self, columns: Sequence[Column], faults: Faults) -> Ints:
        """Each row's time in microseconds. A row that gets a fault holds an arbitrary number."""
        column = columns[0]
        if len(columns) > 1 or isinstance(column, list) or not self._is_typed(column):
            column = time_text(columns, faults)
        if column.null_count:
            add_fault(nulls_of(column), "the time is missing (--time)", faults)
        if column.null_count == len(column):
            return np.zeros(len(column), np.int64)
        micros = self._convert(plain(column), faults)
        if micros.min() < _EARLIEST or micros.max() >= _LATEST:
            outside = (micros < _EARLIEST) | (micros >= _LATEST)
            add_fault(outside, "the time is outside the years 1000 to 8999 (--time-unit)", faults)
        return micros

    def _is_typed(self, column: pa.Array) -> bool:
        """Whether the column can be converted as it is, without going through text."""
        if is_number(column.type):
            return not self._options.time_format
        return pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)

    def _convert(self, column: pa.Array, faults: Faults) -> Ints:
        if pa.types.is_string(column.type):
            typed = None if self._options.time_format else _cast_by_arrow(column)
            if typed is None:
                return self._parse(column, faults)
            column = typed
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("ms"), safe=False)
        if is_number(column.type):
            kind = pa.int64() if pa.types.is_signed_integer(column.type) else pa.float64()
            if column.type == pa.uint64() and pc.max(column).as_py() < _INT64_MAX:
                kind = pa.int64()
            return self._from_epoch(_numbers(column.cast(kind, safe=False)), faults)
        micros = _as_micros(_numbers(column.view(pa.int64())), column.type.unit)
        return micros if column.type.tz else self._to_utc(micros, True, faults)

    def _from_epoch(self, numbers: np.ndarray, faults: Faults, rows: Mask | bool = True) -> Ints:
        """Microseconds from epoch numbers or spreadsheet day numbers. Only `rows` hold numbers."""
        unit = self._options.time_unit
        if numbers.dtype.kind == "f":
            add_fault(np.isnan(numbers), "the time is missing (--time)", faults)
        if unit == "excel":
            # A day's fraction is inexact: unrounded, 10:00 could come out as 09:59:59.999999.
            millis = np.round((np.clip(numbers, -1e9, 1e9) - _EXCEL_1970) * (_DAY / 1000))
            return self._to_utc(_as_micros(millis, "ms"), rows, faults)
        if unit and not self._unit_is_guessed:
            return _as_micros(numbers, unit)
        size = np.abs(numbers.astype(np.float64))
        own = unit_of(size)  # The unit that each number's size suggests.
        if unit:
            # In the file's unit such a number would fall in early 1970, or beyond any calendar.
            recent = (size / 1000.0**own >= 1e9) & (size / 1000.0**own < 4e9)
            reason = f"the time is not in {UNITS[unit]} like the file's others (--time-unit)"
            add_fault(recent & (own != list(UNITS).index(unit)), reason, faults)
            return _as_micros(numbers, unit)
        micros = np.zeros(len(numbers), np.int64)
        for position, (unit, name) in enumerate(UNITS.items()):
            if (chosen := own == position).any():
                micros[chosen] = _as_micros(numbers[chosen], unit)
                if position and np.isfinite(size[chosen]).any():
                    note = f"some times are read as {name}, by their size (--time-unit)"
                    self._notes.append(note)
        return micros

    def _parse(self, text: pa.Array, faults: Faults) -> Ints:
        """Parse each distinct text in Python, for a column that Arrow cannot cast."""
        cells, codes = distinct(text)
        reasons: Faults = {}
        parsed: list[datetime | float | None] = []
        for code, cell in enumerate(cells):
            try:
                parsed.append(self._parse_one((cell or "").strip()))
            except (ValueError, OverflowError) as error:
                parsed.append(None)
                missing = (cell or "").strip().lower() in MISSING
                unreadable = f"cannot read the time {excerpt(cell)}: {error}"
                reasons[code] = "the time is missing (--time)" if missing else unreadable
        dates = [cell if isinstance(cell, datetime) else None for cell in parsed]
        micros = np.array([to_micros(date) if date else 0 for date in dates], np.int64)
        local = np.array([bool(date and not date.tzinfo) for date in dates])
        micros = self._to_utc(micros, local, reasons)
        for kind in (int, float):
            if (rows := np.array([type(cell) is kind for cell in parsed])).any():
                numbers = np.array([cell if type(cell) is kind else 0 for cell in parsed], kind)
                micros[rows] = self._from_epoch(numbers, reasons, rows)[rows]
        add_faults(reasons, codes, faults)
        return micros[codes]

    def _parse_one(self, text: str) -> datetime | float:
        """A date, or the epoch number that the text spells."""
        options = self._options
        if options.time_format:
            return read_formatted(text, options.time_format)
        number = text if _NUMBER.fullmatch(text) else None
        if number is None and ":" not in text and "%" not in text:
            number = normalize_number(text, options.decimal)
        if number is None:
            return read_date(text, options.date_order, self._zone)
        whole = len(number) < 21 and number.lstrip("+-").isdigit() and abs(int(number)) < _INT64_MAX
        return int(number) if whole else float(number)

    def _to_utc(self, micros: Ints, rows: Mask | bool, faults: Faults) -> Ints:
        """Convert the times in `rows` from the local time of `--timezone` to UTC."""
        if self._zone is UTC or not np.any(rows):
            return micros
        # Each distinct minute is looked up once, for its UTC offset before and after a change of
        # the clocks. The two differ only for a time that was skipped or repeated.
        clipped = np.clip(micros, _EARLIEST, _LATEST)
        minutes, codes = np.unique(clipped // _MINUTE, return_inverse=True)
        walls = [to_datetime(minute * _MINUTE) for minute in minutes.tolist()]
        first, second = (_utc_offsets(walls, self._zone, fold)[codes] for fold in (0, 1))
        zone, choice = self._options.timezone, self._options.repeated_hour
        add_fault(
            rows & (first < second), f"clocks in {zone} skipped this time (--timezone)", faults
        )
        repeated = rows & (first > second)
        if choice == "reject":
            add_fault(
                repeated, f"clocks in {zone} showed this time twice (--repeated-hour)", faults
            )
        elif choice is None and repeated.any():
            self._notes.append(
                f"warning: some times came twice as clocks in {zone} went back; "
                "each is read as the first (--repeated-hour)"
            )
        inside = rows & (micros >= _EARLIEST) & (micros < _LATEST)
        return micros - inside * (second if choice == "second" else first)


def _utc_offsets(walls: list[datetime], zone: tzinfo, fold: int) -> Ints:
    """Each local time's offset in microseconds. `fold` picks a side of a change of the clocks."""
    offsets = (wall.replace(tzinfo=zone, fold=fold).utcoffset() for wall in walls)
    return np.array(list(offsets), "timedelta64[us]").astype(np.int64)


def _cast_by_arrow(text: pa.Array) -> pa.Array | None:
    """Text as numbers or timestamps, or None unless every cell is of the first one's kind."""
    first = text.drop_null()[0].as_py() if text.null_count else text[0].as_py()
    if _NUMBER.fullmatch(first):
        kinds = [pa.float64()]
        if first.isdigit() and not pc.any(pc.match_substring(text, "x", ignore_case=True)).as_py():
            kinds.insert(0, pa.int64())  # Arrow would take 0x10 for a number.
    else:
        zone = "UTC" if _HAS_ZONE.search(first[:40]) else None
        kinds = [pa.timestamp("us", zone), pa.timestamp("ns", zone)]
    for kind in kinds:
        try:
            text[:16].cast(kind)  # Failing on every cell is slow.
            typed = text.cast(kind)
        except pa.ArrowInvalid:
            continue
        exact = kind != pa.float64() or np.abs(_numbers(typed)).max() < 2**53
        return typed if exact else None
    return None


def _numbers(array: pa.Array) -> np.ndarray:
    return (array.fill_null(0) if array.null_count else array).to_numpy()


def _as_micros(numbers: np.ndarray, unit: str) -> Ints:
    """Scale epoch numbers to microseconds. One out of range stays so, and does not overflow."""
    factor = 1000 ** (2 - list(UNITS).index(unit))
    bound = _INT64_MAX - 1024 if unit == "ns" else math.floor(2 * _LATEST / factor)
    if numbers.dtype.kind == "f":
        usable = np.abs(numbers) < bound
        numbers = np.where(usable, numbers, 0)
        whole = np.floor(numbers)
        fraction = np.round((numbers - whole) * factor).astype(np.int64)
        return np.where(usable, _as_micros(whole.astype(np.int64), unit) + fraction, _LATEST)
    if unit == "ns":
        return numbers // 1000
    return numbers if unit == "us" else np.clip(numbers, -bound, bound) * factor
