"""Reads probability vectors, whose positions are the classes, and applies `--classes`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, Mask, is_list
from ..records.table import Column, Faults
from .ragged import Ragged, as_lists
from .text import add_faults, as_text, distinct, excerpt

_NUMBER = re.compile(r"-?\d{1,18}(\.\d+)?", re.ASCII)


def is_vector(cell: Any) -> TypeGuard[dict[str, Any]]:
    """Whether the cell is a vector as Spark ML saves it: `values` and, if sparse, `indices`."""
    return isinstance(cell, dict) and isinstance(cell.get("values"), list)


def open_vectors(column: Column) -> tuple[Column, Column | None]:
    """Replace each Spark ML vector by its scores. Also gives the sparse ones' indices, if any."""
    if not isinstance(column, list):
        if not pa.types.is_struct(column.type):
            return column, None
        children = dict(zip((child.name for child in column.type), column.flatten(), strict=True))
        scores = children.get("values")
        if scores is not None and is_list(scores.type) and scores.null_count == column.null_count:
            return scores, children.get("indices")
        column = column.to_pylist()
    if dict not in set(map(type, column)):
        return column, None
    cells = [cell if is_vector(cell) else {"values": cell} for cell in column]
    return [cell["values"] for cell in cells], [cell.get("indices") for cell in cells]


def positions(lengths: Ints, indices: Column | None, classes: int, faults: Faults) -> Ragged:
    """The class number of each score: its position, or its entry in a sparse row's `indices`.

    A lone score is that of class 1, as a binary classifier means it. `classes` is how many names
    `--classes` gives, or 0. A dense row of another length gets a fault.
    """
    starts = lengths.cumsum() - lengths
    # A cell's class is its position in the flat array, less its row's start, plus the first class.
    first_class = (lengths == 1) & (classes != 1)  # 1 for a lone score, and otherwise 0.
    shifts = (first_class - starts).repeat(lengths)
    dense = Ragged(lengths, pa.array(np.arange(lengths.sum()) + shifts))
    sparse = np.zeros(len(lengths), bool)
    if indices is not None:
        given = as_lists(indices, "value", faults)
        if (sparse := ~given.null).any():
            dense = dense.replace(sparse, given.cells)
    if classes:
        for row in np.flatnonzero(~sparse & (lengths > 1) & (lengths != classes)).tolist():
            faults.setdefault(row, f"{lengths[row]} probabilities, but --classes names {classes}")
    return dense


def name_classes(values: Ragged, classes: Sequence[str], faults: Faults) -> tuple[Ragged, Mask]:
    """Replace each class number by its name. Also gives a mask of the values that were replaced."""
    cells, codes = distinct(as_text(values.flat, "value", {}))
    numbered, reasons = np.zeros(len(cells), bool), {}
    for code, cell in enumerate(cells):
        if cell is not None and _NUMBER.fullmatch(cell):
            if (number := float(cell)).is_integer() and 0 <= number < len(classes):
                cells[code], numbered[code] = classes[int(number)], True
            else:
                last = len(classes) - 1
                reasons[code] = f"class {excerpt(cell)} has no name: --classes names 0 to {last}"
    unnamed: Faults = {}
    add_faults(reasons, codes, unnamed)
    values.add_cell_faults(unnamed, faults)
    names = pa.array([cell or "" for cell in cells], pa.string())
    named = Ragged(values.lengths, pa.DictionaryArray.from_arrays(codes, names))
    return named, numbered[codes]
