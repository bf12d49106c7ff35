"""Gives each cell of a column its SQL type, by looking at that cell alone.

Text formats declare no types, and a type inferred from a batch would make results depend on where
the batch ends. So a column is divided into kinds of cell, which are computed apart.
"""

from __future__ import annotations

import contextlib
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ....sketches.items.canonical import NO_VALUE
from ....sketches.kernels.arrays import Ints, Mask
from ...times import find_zone, to_micros
from ..fields.dates import orders_of, read_date, read_formatted
from ..fields.numbers import normalize_values
from ..fields.ragged import nulls_of
from ..fields.text import NULL, as_plain_text, excerpt, is_text, pc, plain, to_mask
from ..records.file_format import JSON_FORMATS, FileFormat
from ..records.table import Column, Faults

_EXACT = 2**53
"""A double holds every whole number below this."""
_NUMBER = r"^[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|(?i:inf|infinity))$"
_WITH_DECIMAL_COMMA = r"^-?(0|[1-9][0-9]*)(,[0-9]+)?$"
_WHOLE = re.compile(r"[+-]?\d+")
_LIKE_DATE = r"(?i)^(([a-z]{3,9}\.?,?[ /-]){0,2}\d{1,4}([-/.:, \x{5e74}]|[a-z]{2})|\d{8}T).{3,60}$"
_ABSENT_WORDS = pa.array([*NO_VALUE, ""])
_LOCAL, _ZONED = pa.timestamp("us"), pa.timestamp("us", "UTC")


@dataclass(frozen=True)
class CellKind:
    """The cells of a column that have one SQL type. `rows` marks them.

    Attributes:
        values: The cells in that type, or None for nulls. Other rows hold anything.
        written: The cells as they were written, if they were text.
        faults: Why the values of some rows could not be read. Their text can still be used.
    """

    rows: Mask
    values: pa.Array | None
    written: pa.Array | None = None
    faults: Faults = field(default_factory=dict)

    @property
    def type(self) -> pa.DataType:
        return pa.null() if self.values is None else self.values.type

    @property
    def is_plain_text(self) -> bool:
        return self.values is not None and self.values is self.written


class _Parsed(NamedTuple):
    """Dates as read from text: microseconds, and which of them name a zone or are dates at all."""

    micros: Ints
    zoned: Mask
    found: Mask


def kinds_of(column: Column, fmt: FileFormat) -> list[CellKind]:
    """Divide a column into kinds, so that every row is in exactly one."""
    null = nulls_of(column)
    kinds = [CellKind(null, None)]
    if not null.all():
        kinds += _filled_kinds(column, ~null, fmt)
    return [kind for kind in kinds if kind.rows.any()]


def with_fewer_kinds(columns: dict[str, list[CellKind]]) -> dict[str, list[CellKind]]:
    """Make a record's whole numbers DOUBLE if it has a fraction in any of the columns.

    Otherwise ten columns of numbers could divide the records into a thousand groups.
    """
    doubles = [k.rows for kinds in columns.values() for k in kinds if k.type == pa.float64()]
    if not doubles:
        return columns
    fractional = np.logical_or.reduce(doubles)
    return {name: _as_doubles(kinds, fractional) for name, kinds in columns.items()}


def _as_doubles(kinds: list[CellKind], rows: Mask) -> list[CellKind]:
    """The kinds of one column, with one for all the numbers in `rows` that a double holds."""
    numbers, moved, written, others = np.zeros(len(rows)), np.zeros(len(rows), bool), None, []
    for kind in kinds:
        if kind.values is not None and kind.type in (pa.int64(), pa.float64()) and not kind.faults:
            own = kind.values.to_numpy(zero_copy_only=False)
            exact = kind.rows & rows & (np.abs(own) < _EXACT)
            numbers[exact] = own[exact]
            if kind.written is not None:
                written = kind.written if written is None else pc.coalesce(written, kind.written)
            moved |= exact
        others.append(replace(kind, rows=kind.rows & ~moved))
    merged = CellKind(moved, pa.array(numbers), written)
    return [kind for kind in (*others, merged) if kind.rows.any()]


def _filled_kinds(column: Column, rows: Mask, fmt: FileFormat) -> Iterator[CellKind]:
    """The kinds of the cells in `rows`, which are not null."""
    is_untyped = fmt.format in ("csv", *JSON_FORMATS)
    if isinstance(column, list):
        yield from _python_kinds(column, fmt)
    elif is_text(column.type):
        yield from _text_kinds(column, rows, fmt)
    elif pa.types.is_nested(column.type) and is_untyped:
        yield from _python_kinds(column.to_pylist(), fmt)
    elif column.type == pa.float64() and is_untyped:
        yield from _number_kinds(column, rows)
    elif pa.types.is_integer(column.type) and column.type != pa.uint64():
        yield CellKind(rows, column.cast(pa.int64()))  # A narrow type would overflow.
    else:
        yield CellKind(rows, column.cast(pa.float32()) if column.type == pa.float16() else column)


def _number_kinds(numbers: pa.Array, rows: Mask) -> Iterator[CellKind]:
    """Whole numbers are BIGINT, since `1` and `1.0` are one number, and others DOUBLE."""
    floats = numbers.to_numpy(zero_copy_only=False)
    whole = rows & (np.floor(floats) == floats) & (np.abs(floats) < _EXACT)
    if whole.any():
        yield CellKind(whole, pa.array(np.where(whole, floats, 0).astype(np.int64)))
    yield CellKind(rows & np.isnan(floats), None)
    yield CellKind(rows & ~whole & ~np.isnan(floats), numbers)


def _text_kinds(column: pa.Array, rows: Mask, fmt: FileFormat) -> Iterator[CellKind]:
    """Text is a number, a date or a word for no value if it reads as one in this file."""
    written = column.cast(pa.string())
    if (numbers := _plain_numbers(written, fmt)) is not None:
        yield from (replace(kind, written=written) for kind in _number_kinds(numbers, rows))
        return
    # Each distinct cell is read once, and `codes` takes the results back to the rows.
    is_coded = pa.types.is_dictionary(column.type) and column.dictionary.type == pa.string()
    coded = column if is_coded and not column.dictionary.null_count else written.dictionary_encode()
    codes = coded.indices.fill_null(0).to_numpy()
    for kind in _distinct_text_kinds(coded.dictionary, fmt):
        if kind.rows.any():
            own, values = rows & kind.rows[codes], kind.values
            if values is not None:
                values = written if kind.is_plain_text else values.take(codes)
            faulty = np.flatnonzero(own & np.isin(codes, list(kind.faults))) if kind.faults else []
            yield CellKind(own, values, written, {int(r): kind.faults[codes[r]] for r in faulty})


def _plain_numbers(text: pa.Array, fmt: FileFormat) -> pa.Array | None:
    """The column as doubles, if Arrow can read every cell exactly. This is only for speed."""
    if fmt.format == "csv" and fmt.options.decimal == ",":
        if not pc.all(pc.match_substring_regex(text, _WITH_DECIMAL_COMMA)).as_py():
            return None
        text = pc.replace_substring(text, ",", ".")
    with contextlib.suppress(pa.ArrowInvalid):
        text[:16].cast(pa.float64())  # Failing on every cell is slow.
        numbers = text.cast(pa.float64())
        if pc.all(pc.less(pc.abs(numbers), float(_EXACT))).as_py():
            return numbers
    return None


def _distinct_text_kinds(cells: pa.Array, fmt: FileFormat) -> Iterator[CellKind]:
    """The kinds of some texts, none of which is null."""
    faults: Faults = {}
    spelled = cells
    if fmt.format == "csv":
        spelled = plain(normalize_values(cells, fmt.options.decimal, faults))
    unreadable = np.isin(np.arange(len(cells)), list(faults))
    yield CellKind(unreadable, pa.nulls(len(cells), pa.float64()), faults=faults)
    absent = to_mask(pc.is_in(spelled, _ABSENT_WORDS)) & ~unreadable
    yield CellKind(absent, None)

    numeric = to_mask(pc.match_substring_regex(spelled, _NUMBER))
    numbers = pc.if_else(numeric, spelled, NULL).cast(pa.float64())
    # A double would round long ids. Those that BIGINT cannot hold either stay text.
    long, exact = np.zeros(len(cells), bool), np.zeros(len(cells), np.int64)
    large = np.flatnonzero(to_mask(pc.greater_equal(pc.abs(numbers), float(_EXACT))))
    for row, cell in zip(large.tolist(), spelled.take(large).to_pylist(), strict=True):
        if _WHOLE.fullmatch(cell):
            numeric[row], long[row] = False, len(cell) <= 20 and abs(int(cell)) < 2**63
            exact[row] = int(cell) if long[row] else 0
    yield CellKind(long, pa.array(exact))
    yield from _number_kinds(numbers, numeric)

    rest, faults = ~(unreadable | absent | numeric | long), {}
    pattern = r"\d" if fmt.options.time_format else _LIKE_DATE
    dates = _read_dates(
        cells, rest & to_mask(pc.match_substring_regex(cells, pattern)), fmt, faults
    )
    yield CellKind(dates.found & ~dates.zoned, pa.array(dates.micros, _LOCAL), faults=faults)
    yield CellKind(dates.found & dates.zoned, pa.array(dates.micros, _ZONED))
    yield CellKind(rest & ~dates.found, cells, cells)


def _read_dates(cells: pa.Array, rows: Mask, fmt: FileFormat, faults: Faults) -> _Parsed:
    """Read the cells in `rows` as `--time` would. A date in the wrong order is a fault."""
    parsed = _Parsed(np.zeros(len(cells), np.int64), np.zeros(len(cells), bool), rows.copy())
    options, texts = fmt.options, cells.filter(rows)
    for kind in () if options.time_format else (_LOCAL, _ZONED):
        with contextlib.suppress(pa.ArrowInvalid):
            texts[:16].cast(kind)  # Failing on every cell is slow.
            parsed.micros[rows] = texts.cast(kind).cast(pa.int64()).to_numpy()
            parsed.zoned[rows] = kind == _ZONED
            return parsed
    zone = find_zone(options.timezone)
    for row, text in zip(np.flatnonzero(rows).tolist(), texts.to_pylist(), strict=True):
        try:
            date = _formatted(text, options.time_format) or read_date(
                text, options.date_order, zone
            )
            parsed.micros[row], parsed.zoned[row] = to_micros(date), date.tzinfo is not None
        except (ValueError, OverflowError) as error:
            if orders_of(text):
                faults[row] = f"cannot read the date {excerpt(text)}: {error}"
            else:
                parsed.found[row] = False
    return parsed


def _formatted(text: str, time_format: str | None) -> datetime | None:
    with contextlib.suppress(ValueError):
        return read_formatted(text, time_format) if time_format else None
    return None


def _python_kinds(cells: list[Any], fmt: FileFormat) -> Iterator[CellKind]:
    """The kinds of Python values, which are those that they would have in an Arrow column."""
    groups: dict[Any, dict[int, Any]] = defaultdict(dict)
    for row, cell in enumerate(cells):
        if isinstance(cell, list | dict):
            kind, cell = _nested_type(cell)
        elif type(cell) is int and abs(cell) >= 2**63:
            kind, cell = str, str(cell)
        else:
            kind = type(cell)
        if cell is not None:
            groups[kind][row] = cell
    for kind, own in groups.items():
        rows = np.zeros(len(cells), bool)
        rows[list(own)] = True
        values = list(own.values())
        if isinstance(kind, pa.DataType):
            packed = pa.array(values, kind)
        else:
            packed = as_plain_text(values, "", {}) if kind is str else pa.array(values)
        column = packed.take(pa.array(rows.cumsum() - 1, mask=~rows))
        if isinstance(kind, pa.DataType):
            yield CellKind(rows, column)
        else:
            yield from _filled_kinds(column, rows, fmt)


def _nested_type(cell: Any) -> tuple[Any, Any]:
    """A list's or object's own Arrow type, and its value. If it has no type, it is JSON text."""
    value = _canonical(cell)
    if value is not None:
        with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError, TypeError):
            return pa.scalar(value).type, value
    return str, json.dumps(value or {}, default=str)


def _canonical(cell: Any) -> Any:
    """A value without what Arrow adds from its neighbours: null fields, their order, and `.0`."""
    if isinstance(cell, list):
        return [_canonical(element) for element in cell]
    if isinstance(cell, dict):
        fields = ((name, _canonical(cell[name])) for name in sorted(cell))
        return {name: value for name, value in fields if value is not None} or None
    return int(cell) if type(cell) is float and cell.is_integer() and abs(cell) < _EXACT else cell
