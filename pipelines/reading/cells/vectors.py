"""Probability vectors, whose positions are the classes, and names for class numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, Mask
from ..records.table import Column, Faults
from .ragged import Ragged, as_lists
from .text import as_text, distinct, shown, spread

_NUMBER = re.compile(r"-?\d{1,18}(\.\d+)?", re.ASCII)


def is_vector(fields: Any) -> bool:
    """Whether an object with those fields is a dense or sparse vector, as Spark ML saves one."""
    return "values" in fields and {"type", "size", "indices", "values"}.issuperset(fields)


def open_vectors(column: Column) -> tuple[Column, Column | None]:
    """The column with each vector object turned into its scores, and the sparse ones' indices."""
    if isinstance(column, list):
        if dict not in set(map(type, column)):
            return column, None
        cells = [c if type(c) is dict and is_vector(c) else {"values": c} for c in column]
        return [cell["values"] for cell in cells], [cell.get("indices") for cell in cells]
    if pa.types.is_struct(column.type) and is_vector(names := [f.name for f in column.type]):
        children = dict(zip(names, column.flatten(), strict=True))
        return children["values"], children.get("indices")
    return column, None


def positions(lengths: Ints, indices: Column | None, classes: int, faults: Faults) -> Ragged:
    """The class of each score. A lone one is that of class 1, as a binary classifier means it."""
    starts = lengths.cumsum() - lengths
    first = (lengths == 1) & (classes != 1)
    dense = Ragged(lengths, pa.array(np.arange(lengths.sum()) + (first - starts).repeat(lengths)))
    sparse = np.zeros(len(lengths), bool)
    if indices is not None:
        given = as_lists(indices, "value", faults)
        if (sparse := ~given.null).any():
            dense = dense.replace(sparse, given.cells)
    for row in np.flatnonzero(~sparse & (lengths > 1) & (lengths != classes)) if classes else ():
        faults.setdefault(int(row), f"{lengths[row]} probabilities for {classes} --classes")
    return dense


def name_classes(values: Ragged, classes: Sequence[str], faults: Faults) -> tuple[Ragged, Mask]:
    """The values with a name for each class number, and the rows that had one."""
    cells, codes = distinct(as_text(values.flat, "value", {}))
    numbered, reasons = np.zeros(len(cells), bool), {}
    for code, cell in enumerate(cells):
        if cell is not None and _NUMBER.fullmatch(cell):
            if (number := float(cell)).is_integer() and 0 <= number < len(classes):
                cells[code], numbered[code] = classes[int(number)], True
            else:
                last = len(classes) - 1
                reasons[code] = f"class {shown(cell)} has no name: --classes names 0 to {last}"
    unnamed: Faults = {}
    spread(reasons, codes, unnamed)
    values.blame(unnamed, faults)
    names = pa.array([cell or "" for cell in cells], pa.string())
    return Ragged(values.lengths, pa.DictionaryArray.from_arrays(codes, names)), values.any(
        numbered[codes]
    )
