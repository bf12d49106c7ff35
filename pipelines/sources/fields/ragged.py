"""Ragged columns, in which each row holds any number of cells, and ways to read them."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, Mask, is_list, list_lengths
from ..records.table import Column, Faults
from .literals import OPENS, parse_literal
from .text import as_text, concat, is_number, is_text, pc, plain, to_mask


class Ragged(NamedTuple):
    """Rows of varying length: `flat` has their cells in order, and `lengths` each row's count."""

    lengths: Ints
    flat: pa.Array

    @classmethod
    def concat(cls, parts: Sequence[Ragged]) -> Ragged:
        """The rows of all parts, one part after another."""
        lengths, flats = zip(*parts, strict=True)
        return cls(np.concatenate(lengths), concat(flats))

    @classmethod
    def beside(cls, parts: Sequence[Ragged]) -> Ragged:
        """Join parts of equal height side by side: each row gets its cells from every part."""
        if len(parts) == 1:
            return parts[0]
        # The concatenation holds one part after another. Reorder it to one row after another.
        order = np.arange(len(parts) * len(parts[0].lengths)).reshape(len(parts), -1).T.ravel()
        return cls(np.sum([part.lengths for part in parts], 0), cls.concat(parts).take(order).flat)

    @property
    def offsets(self) -> Ints:
        """Where each row begins in `flat`, and last where the final row ends."""
        offsets = np.zeros(len(self.lengths) + 1, np.int64)
        self.lengths.cumsum(out=offsets[1:])
        return offsets

    def take(self, rows: Ints) -> Ragged:
        lengths = self.lengths[rows]
        # How far each row's cells move, from their new position back to their old one.
        shifts = self.offsets[rows] - (lengths.cumsum() - lengths)
        return Ragged(lengths, self.flat.take(shifts.repeat(lengths) + np.arange(lengths.sum())))

    def slice(self, start: int, stop: int) -> Ragged:
        first, lengths = int(self.lengths[:start].sum()), self.lengths[start:stop]
        return Ragged(lengths, self.flat.slice(first, int(lengths.sum())))

    def replace(self, rows: Mask, other: Ragged) -> Ragged:
        """A copy in which the marked rows are those of `other`."""
        if rows.all():
            return other
        return Ragged.concat([self, other]).take(np.arange(len(rows)) + rows * len(rows))

    def fill(self, rows: Mask, cell: Any, lengths: Ints) -> Ragged:
        """A copy in which each marked row holds `cell`, as many times as `lengths` says."""
        if not rows.any():
            return self
        own = self._replace(flat=plain(self.flat))
        scalar = pa.scalar(cell, own.flat.type if cell is None else None)
        return own.replace(rows, Ragged(lengths * rows, pa.repeat(scalar, lengths[rows].sum())))

    def count_marked(self, cells: Mask) -> Ints:
        """How many of the marked cells each row holds."""
        return np.diff(np.append(0, cells.cumsum())[self.offsets])

    def filter(self, cells: Mask) -> Ragged:
        """Every row, with only its marked cells."""
        return Ragged(self.count_marked(cells), self.flat.filter(cells))

    def any(self, cells: Mask) -> Mask:
        """A mask of the rows that hold at least one of the marked cells."""
        return self.count_marked(cells) > 0

    def per_cell(self, rows: Mask) -> Mask:
        """Each row's flag, repeated for each of its cells."""
        uniform = rows.all() or not rows.any()
        return np.full(len(self.flat), rows.any()) if uniform else rows.repeat(self.lengths)

    def add_cell_faults(self, cells: Faults, faults: Faults) -> None:
        """Give each fault in `cells`, which is keyed by position in `flat`, to the cell's row."""
        if cells:
            rows = self.offsets.searchsorted(sorted(cells), "right") - 1
            for row, cell in zip(rows.tolist(), sorted(cells), strict=True):
                faults.setdefault(row, cells[cell])


class ParsedLists(NamedTuple):
    """A column read as lists, in which a scalar is a list of one.

    `listed` marks the rows that really were lists. `null` marks the null rows, whose lengths in
    `cells` are arbitrary.
    """

    cells: Ragged
    listed: Mask
    null: Mask


def nulls_of(column: Column) -> Mask:
    if isinstance(column, list):
        return np.array([cell is None for cell in column], bool)
    return to_mask(column.is_null()) if column.null_count else np.zeros(len(column), bool)


def open_literals(column: Column, rows: Mask | bool = True) -> Column:
    """Parse the cells in `rows` whose text spells a list or dict, and leave the others."""
    if not np.any(rows) or not (isinstance(column, list) or is_text(column.type)):
        return column
    if isinstance(column, list):
        if str not in set(map(type, column)):
            return column
        text = as_text([cell if isinstance(cell, str) else None for cell in column], "", {})
    else:
        text = plain(column)
    opens = np.flatnonzero(to_mask(pc.match_substring_regex(text, OPENS)) & rows)
    if not len(opens):
        return column
    cells = list(column) if isinstance(column, list) else column.to_pylist()
    for row in opens.tolist():
        cells[row] = parse_literal(cells[row])
    return cells


def as_lists(column: Column, role: str, faults: Faults) -> ParsedLists:
    """Read a column of lists or scalars. A fault's reason names its `role`, such as "value"."""
    null = nulls_of(column)
    if isinstance(column, list):
        listed = np.array([isinstance(cell, list | tuple) for cell in column], bool)
        rows = [cell if isinstance(cell, list | tuple) else (cell,) for cell in column]
        lengths = np.fromiter(map(len, rows), np.int64, len(rows))
        flat: Column = list(chain.from_iterable(rows))
    elif is_list(column.type):
        listed, lengths, flat = ~null, list_lengths(column), column.flatten()
    else:
        listed, lengths, flat = np.zeros(len(column), bool), np.ones(len(column), np.int64), column
    return ParsedLists(scalars(lengths, flat, role, faults), listed, null)


def scalars(lengths: Ints, flat: Column, role: str, faults: Faults) -> Ragged:
    """A ragged column of numbers, or else of text. A nested cell is a fault of its row."""
    if isinstance(flat, list) and set(map(type, flat)) <= {int, float, type(None)}:
        # Arrow refuses an integer that it could not keep exactly.
        with contextlib.suppress(pa.ArrowInvalid, OverflowError):
            flat = pa.array(flat)
    if not isinstance(flat, list) and is_number(flat.type):
        return Ragged(lengths, flat.cast(pa.float64()) if flat.type == pa.float16() else flat)
    cells: Faults = {}
    ragged = Ragged(lengths, as_text(flat, role, cells))
    ragged.add_cell_faults(cells, faults)
    return ragged
