"""Infers how a file writes numbers and times, once for the whole file, and checks its scores."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from datetime import datetime

import numpy as np
import pyarrow as pa

from ...errors import UsageError
from ..fields.dates import orders_of
from ..fields.distributions import as_distributions
from ..fields.numbers import decimal_mark_of
from ..fields.ragged import as_lists
from ..fields.text import as_plain_text, excerpt, is_text, pc
from ..fields.timestamps import UNITS, time_text, unit_of
from ..items.column_mapper import ColumnMapper
from ..records.column_layout import ColumnLayout
from ..records.file_format import FileFormat
from ..records.names import SchemaMismatch, listing, matches
from ..records.table import Column, RecordTable
from .evidence import are_logarithms, is_thresholded, number

_COMPACT_DATES = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_EXCEL_2000_TO_2050 = (36_526, 54_789)
_LAST_HHMMSS = 235_959
_YEAR = 365 * 86_400
_ENOUGH_VOTES = 25
_SCORED_ROWS = 200
_NOT_WHOLE = r"[0-9][^0-9]|[$€£¥]"
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first"}
_NUMBER = re.compile(r"-?\d+([.,]\d+)?([eE][+-]?\d+)?", re.ASCII)
_WITH_UNIT = re.compile(r"[$€£¥] ?-?[\d.,]+|-?[\d.,]+ ?[^\W\d]{1,3}|\([\d.,]+\)|[\d.,]+ ?[-$€£]")


def infer_notation(
    fmt: FileFormat, tables: Iterable[RecordTable], growing: bool = False
) -> FileFormat:
    """Add the file's decimal mark, date order and time unit to its format.

    Tables after the first are read only while something is ambiguous. If it stays so, this raises a
    `UsageError` that names the flag to give. It also does if an expression fits the types of none
    of the first records. In a `growing` file that takes more of them, as a bad one may come first.
    """
    mapper = ColumnMapper(fmt)
    detectors = decimals, times = _DecimalDetector(fmt), _TimeDetector(fmt)
    for position, parsed in enumerate(tables):
        table, sql = mapper.extend(parsed)
        if sql.type_error and position == 0 and len(table) >= (_ENOUGH_VOTES if growing else 2):
            raise UsageError(f"{sql.type_error} The columns are: {listing(fmt.names)}")
        for column in sql.numbers:
            decimals.observe_numbers(column)
        for column in sql.dates:
            times.observe_dates(_distinct_cells(as_plain_text(column, "", {})))
        if len(table := table if fmt.layout.frame else table.filter(sql.kept)):
            for detector in detectors:
                detector.observe(table)
            if not any(detector.is_ambiguous for detector in detectors):
                break
    for detector in detectors:
        fmt = detector.apply(fmt)
    return fmt


def check_scale(fmt: FileFormat, table: RecordTable, by_name: bool = False) -> FileFormat:
    """Check the scores of a file's first table, and return the format with any warning.

    Log-probabilities are refused without `--scores`: certainty would count as 0, and the rest be
    rejected. With `by_name`, for a stream whose first record may be all there is to see, they are
    refused only if the column's name agrees.
    """
    few = table.filter(np.arange(len(table)) < _SCORED_ROWS)
    if fmt.layout.steps:
        few = ColumnMapper(fmt).extend(few)[0]
    if fmt.options.scores is None:
        _refuse_logarithms(fmt.layout, few, by_name)
    return fmt.guess(pairing_warning(fmt, few))


def _refuse_logarithms(layout: ColumnLayout, few: RecordTable, by_name: bool) -> None:
    columns = [as_lists(few.column(field), "", {}).cells for field in layout.scores]
    if few.has(layout.dist).any():
        columns.append(as_distributions(few.column(layout.dist), {})[1])
    scores = [number(cell) for column in columns for cell in column.flat[:1000].to_pylist()]
    name = next(filter(few.columns.__contains__, [*layout.scores, layout.dist]), ("",))[0]
    logarithms = are_logarithms(name, [score for score in scores if score is not None])
    if logarithms and ("log" in name.lower() or not by_name):
        raise SchemaMismatch(
            f"no score in {name!r} is above 0; give --scores log if they are "
            "log-probabilities, or else --scores probability"
        )


def pairing_warning(fmt: FileFormat, table: RecordTable) -> str | None:
    """A warning if the values are a binary classifier's decisions, beside one class's scores."""
    layout = fmt.layout
    if layout.others or layout.item or not all(table.has(f).any() for f in layout.pairs[0]):
        return None
    cells = (as_plain_text(table.column(field), "", {})[:_SCORED_ROWS] for field in layout.pairs[0])
    if not is_thresholded(zip(*(column.to_pylist() for column in cells), strict=True)):
        return None
    return (
        "warning: one value always has the low probabilities, as a predicted class has beside the "
        "probability of the positive class; if that is what they are, give --prob without --value"
    )


class _DecimalDetector:
    """Infers the decimal mark: whether `1,234` and `1.234` are about one, or over a thousand."""

    def __init__(self, fmt: FileFormat) -> None:
        layout, options = fmt.layout, fmt.options
        self._value = () if options.labels else layout.value
        self._fields = [self._value, *layout.scores]
        self._is_inferred = fmt.format == "csv" and options.decimal is None
        self._comma_is_likely = options.separator == ";"
        self._votes: Counter[str] = Counter()
        self._ambiguous_cell: str | None = None
        self._cell_with_unit: str | None = None

    @property
    def is_ambiguous(self) -> bool:
        suspect = self._ambiguous_cell is not None or self._comma_is_likely
        return self._is_inferred and suspect and not self._votes

    def observe(self, table: RecordTable) -> None:
        for field in filter(None, self._fields):
            is_value = field == self._value
            self.observe_numbers(table.column(field), is_value, is_score=not is_value)

    def observe_numbers(
        self, cells: Column, is_value: bool = False, is_score: bool = False
    ) -> None:
        # The numbers in a derived column have no notation.
        if isinstance(cells, list):
            cells = [cell for cell in cells if type(cell) is str]
        if self._is_inferred and (isinstance(cells, list) or is_text(cells.type)):
            text = as_plain_text(cells, "", {})
            for cell in _distinct_cells(text.filter(pc.match_substring_regex(text, _NOT_WHOLE))):
                if self._votes.total() >= _ENOUGH_VOTES:
                    return
                self._vote(cell, is_value, is_score)

    def _vote(self, cell: str, is_value: bool, is_score: bool) -> None:
        """Count a cell that shows the decimal mark, or remember one that is ambiguous."""
        mark = decimal_mark_of(cell)
        if mark == "?" and is_score:  # No probability has thousands.
            mark = "," if "," in cell else "."
        if mark in (".", ","):
            self._votes[mark] += 1
        elif mark and ("," in cell or self._comma_is_likely):
            self._ambiguous_cell = self._ambiguous_cell or cell
        elif is_value and _WITH_UNIT.fullmatch(cell):
            self._cell_with_unit = self._cell_with_unit or cell

    def apply(self, fmt: FileFormat) -> FileFormat:
        if self._cell_with_unit:
            fmt = fmt.guess(
                f"values such as {excerpt(self._cell_with_unit)} are text, and have no sum"
            )
        if self._votes:
            ((mark, _),) = self._votes.most_common(1)
            note = "numbers have a decimal comma (--decimal)" if mark == "," else None
            return fmt.guess(note, decimal=mark)
        if self._ambiguous_cell is None:
            return fmt
        if "," in self._ambiguous_cell and not self._comma_is_likely:
            raise UsageError(
                f"the comma in {excerpt(self._ambiguous_cell)} may mark decimals or thousands; "
                "give --decimal , for decimals or --decimal . for thousands"
            )
        mark = "," if "," in self._ambiguous_cell else "."
        note = (
            f"the mark in {excerpt(self._ambiguous_cell)} is read as the decimal mark (--decimal)"
        )
        return fmt.guess(note, decimal=mark)


class _TimeDetector:
    """Infers whether the day or the month comes first, and the unit of times that are numbers."""

    def __init__(self, fmt: FileFormat) -> None:
        options = fmt.options
        self._fields = () if options.time_format else fmt.layout.time
        self._infers_order = options.date_order is None and not options.time_format
        self._votes: Counter[str] = Counter()
        self._ambiguous_cell: str | None = None
        # The first table's times, if they are numbers. None until that table is seen.
        self._numbers: list[str] | None = None if options.time_unit is None else []

    @property
    def is_ambiguous(self) -> bool:
        return self._ambiguous_cell is not None and not self._votes

    def observe(self, table: RecordTable) -> None:
        if not self._fields or (self._votes and self._numbers is not None):
            return
        columns = [table.column(field) for field in self._fields]
        if not isinstance(columns[0], list) and pa.types.is_temporal(columns[0].type):
            return
        cells = _distinct_cells(time_text(columns, {}))
        if self._numbers is None:
            numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
            self._numbers = numbers if 2 * len(numbers) >= len(cells) else []
        self.observe_dates(cells)

    def observe_dates(self, cells: list[str]) -> None:
        for cell in cells if self._infers_order else ():
            orders = orders_of(cell) or ()
            if len(orders) == 1:
                self._votes.update(orders)
            elif orders:
                self._ambiguous_cell = self._ambiguous_cell or cell

    def apply(self, fmt: FileFormat) -> FileFormat:
        if self._votes:
            ((order, _),) = self._votes.most_common(1)
            fmt = fmt.guess(
                f"dates are read {_ORDER_NAMES[order]} (--date-order)", date_order=order
            )
        elif self._ambiguous_cell:
            raise UsageError(
                f"the date {excerpt(self._ambiguous_cell)} may have the day or the month first; "
                "give --date-order dmy or --date-order mdy"
            )
        return _with_time_unit(fmt, self._numbers) if self._numbers else fmt


def _with_time_unit(fmt: FileFormat, cells: list[str]) -> FileFormat:
    """Read numeric times as compact dates (`20260105`), or in a unit that fits their size."""
    layout = _COMPACT_DATES.get(len(cells[0]))
    if (
        layout
        and fmt.given.date_order is None
        and sum(_is_date(c, layout) for c in cells) > 0.9 * len(cells)
    ):
        note = f"times such as {cells[0]} are read as {layout} (--time-format, --time-unit)"
        return fmt.guess(note, time_format=layout)
    sizes = np.abs([float(cell.replace(",", ".")) for cell in cells])
    if sizes.max() <= _LAST_HHMMSS and not fmt.given.time and matches(("date",), fmt.names):
        raise UsageError(
            f"the time {cells[0]} may be a time of day, since there is a date column; give "
            '--time date,time --time-format "%Y-%m-%d %H%M", or --time-unit s for seconds'
        )
    low, high = _EXCEL_2000_TO_2050
    if fmt.format == "csv" and low <= sizes.min() and sizes.max() < high:
        raise UsageError(
            f"the time {cells[0]} may be a spreadsheet's day number or seconds; "
            "give --time-unit excel or --time-unit s"
        )
    unit = list(UNITS)[unit_of(np.sort(sizes)[len(sizes) // 2])]
    if unit == "s":
        early = "times are read as seconds, and fall in 1970 (--time-unit)"
        return fmt.guess(early if sizes.max() < _YEAR else None)
    return fmt.guess(f"times are read as {UNITS[unit]} since 1970 (--time-unit)", time_unit=unit)


def _is_date(cell: str, layout: str) -> bool:
    try:
        return cell.isdigit() and 1950 <= datetime.strptime(cell, layout).year < 2100
    except ValueError:
        return False


def _distinct_cells(text: pa.Array) -> list[str]:
    """The distinct cells of a column, stripped of spaces."""
    return [cell.strip() for cell in text.drop_null().unique().to_pylist()]
