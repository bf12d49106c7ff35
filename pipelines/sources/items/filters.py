"""`--where`: which rows to keep and, where a column holds lists, which of a row's alternatives."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Mask, is_list
from ..fields.ragged import Ragged, as_lists, open_literals
from ..fields.text import add_fault, as_plain_text, is_text, pc, to_mask
from ..records.file_format import FileFormat
from ..records.names import Field, matches
from ..records.table import Column, Faults, RecordTable

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?", re.ASCII)


class Filter:
    """The `--where` conditions of one input. A column must hold one of the cells given for it."""

    def __init__(self, fmt: FileFormat) -> None:
        self._deferred = deferred_fields(fmt)
        self._wanted: dict[Field, list[str]] = defaultdict(list)
        for field, cell in fmt.layout.where:
            self._wanted[field] += spellings_of(cell)

    def rows(self, table: RecordTable, failed: Mapping[Field, Mask]) -> Mask:
        """A mask of the rows that match, or whose list holds a match.

        Where a derived column has `failed`, the row stays, so that it is rejected.
        """
        kept = np.ones(len(table), bool)
        for field, cells in self._wanted.items():
            if field in self._deferred:
                continue
            if _has_lists(column := _opened(table.column(field), cells)):
                found = as_lists(column, "--where", {})
                listed = found.cells.any(_is_in(found.cells.flat, cells))
                matching = np.where(found.null, "" in cells, listed)
            else:
                matching = _is_in(column, cells)
            kept &= matching | failed.get(field, False)
        return kept

    def alternatives(self, table: RecordTable, values: Ragged, faults: Faults) -> Mask | None:
        """A mask of the `values` to keep, or None to keep them all."""
        kept = None
        for field, cells in self._wanted.items():
            column, deferred = _opened(table.column(field), cells), field in self._deferred
            if deferred or _has_lists(column):
                found = as_lists(column, "--where", {})
                tested = found.listed | deferred
                unequal = tested & (found.cells.lengths != values.lengths)
                add_fault(
                    unequal, f"--where {field[0]} is a list, but not one for each value", faults
                )
                aligned = tested & ~unequal
                matching = _is_in(found.cells.flat, cells)[aligned.repeat(found.cells.lengths)]
                kept = np.ones(len(values.flat), bool) if kept is None else kept
                kept[aligned.repeat(values.lengths)] &= matching
        return kept


def deferred_fields(fmt: FileFormat) -> list[Field]:
    """The `--where` columns whose rows can be dropped only after their `--item` is formed.

    A condition on the value picks among an item's rows, but softmax, a calibration and the truth
    need all of them.
    """
    layout, options = fmt.layout, fmt.options
    needs_all = options.calibration or options.scale == "logit" or layout.truth or layout.occurred
    if not layout.item or layout.others or not needs_all:
        return []
    return [field for field, _ in layout.where if matches(layout.value, field)]


def _opened(column: Column, spellings: list[str]) -> Column:
    """The column with text such as `['car', 'bus']` read as a list, unless it matches as it is."""
    if isinstance(column, list) or not is_text(column.type):
        return column
    # Nearly every column has no bracket at all, which a scan of its bytes shows quickly.
    text = column.dictionary if pa.types.is_dictionary(column.type) else column
    data = bytes(text.buffers()[2] or b"")
    bracketed = b"[" in data or b"(" in data
    return open_literals(column, ~_is_in(column, spellings)) if bracketed else column


def _has_lists(column: Column) -> bool:
    return list in set(map(type, column)) if isinstance(column, list) else is_list(column.type)


def _is_in(column: Column, spellings: list[str]) -> Mask:
    if not isinstance(column, list) and column.type == pa.float32():
        column = column.cast(pa.string())  # Widened, 0.1 would be 0.10000000149.
    cells = as_plain_text(column, "--where", {}).fill_null("")
    return to_mask(pc.is_in(cells, pa.array(spellings, pa.string())))


def spellings_of(cell: str) -> list[str]:
    """The texts that count as equal to the cell: `1` is also `1.0`, but not `001`."""
    if _PLAIN_NUMBER.fullmatch(cell):
        short = cell.rstrip("0").rstrip(".") if "." in cell else cell
        point = short if "." in short else f"{short}."
        return [cell, short, *(point + "0" * zeros for zeros in range(1, 19))]
    if cell.lower() in ("true", "false"):
        return [cell, cell.lower(), cell.upper(), cell.title()]
    return [cell]
