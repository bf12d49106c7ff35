"""Converts any column to text, with the small Arrow helpers that all the field readers share.

A number has one spelling, whatever its type. A *fault* is the reason why a row cannot be used: it
is not raised, but added under the row's index to the `faults` that the caller passes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ....sketches.items.canonical import to_text as spell_value
from ....sketches.kernels.arrays import Ints, Mask
from ..records.table import Column, Faults

pc: Any = pyarrow.compute  # Its functions are generated at import, unseen by type checkers.

_NESTED = (list, tuple, dict)
NULL = pa.scalar(None, pa.string())


def is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_text(kind.value_type)
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)


def to_mask(array: pa.Array) -> Mask:
    """Arrow's booleans as a numpy mask, with false for null."""
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def plain(array: pa.Array) -> pa.Array:
    """The array without dictionary encoding."""
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def excerpt(cell: Any) -> str:
    """A cell in quotes, cut short for a message, and the same whichever parser read it."""
    text = cell_text(cell) or str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def cell_text(cell: Any) -> str | None:
    """A Python value as text: `1.0` is `1`, `True` is `true`, and NaN is None."""
    if cell is None or isinstance(cell, str | bool | float):
        return spell_value(cell)
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def as_text(column: Column, role: str, faults: Faults) -> pa.Array:
    """The column as text, which may be dictionary-encoded.

    A list or an object is a fault, whose reason names the column's `role`, such as "key".
    """
    if isinstance(column, list):
        return _spell_all(column, role, faults)
    kind = column.type
    if is_text(kind):
        return column
    if pa.types.is_dictionary(kind):
        return as_text(plain(column), role, faults)
    if pa.types.is_floating(kind):
        coded = column.cast(pa.float64()).dictionary_encode()
        return _spell_all(coded.dictionary.to_pylist(), role, faults).take(coded.indices)
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        return _spell_all(column.to_pylist(), role, faults)


def as_plain_text(column: Column, role: str, faults: Faults) -> pa.Array:
    """As `as_text`, but always of Arrow's type `string`."""
    return as_text(column, role, faults).cast(pa.string())


def distinct(text: pa.Array) -> tuple[list[str | None], Ints]:
    """The distinct cells, and each row's index among them, so that Python sees each cell once."""
    coded = plain(text).dictionary_encode(null_encoding="encode")
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def add_faults(reasons: Faults, codes: Ints, faults: Faults) -> None:
    """Give a fault to every row whose code, from `distinct`, has one in `reasons`."""
    if reasons:
        rows = np.flatnonzero(np.isin(codes, list(reasons)))
        for row, code in zip(rows.tolist(), codes[rows].tolist(), strict=True):
            faults.setdefault(row, reasons[code])


def add_fault(rows: Mask, reason: str, faults: Faults) -> None:
    """Give a fault to each marked row. A row keeps the first reason that it was given."""
    for row in np.flatnonzero(rows).tolist():
        faults.setdefault(row, reason)


def concat(arrays: Sequence[pa.Array]) -> pa.Array:
    """Concatenate arrays. If their types differ in more than precision, the result is text."""
    arrays = [array for array in arrays if len(array)] or arrays[:1]
    if any(array.type != arrays[0].type for array in arrays):
        floats = all(pa.types.is_floating(array.type) for array in arrays)
        arrays = [a.cast(pa.float64()) if floats else as_plain_text(a, "value", {}) for a in arrays]
    return arrays[0] if len(arrays) == 1 else pa.concat_arrays([plain(a) for a in arrays])


def join_cells(parts: Sequence[pa.Array]) -> pa.Array:
    """Join each row's parts as a line of CSV, so that different parts never give the same text."""
    if len(parts) == 1:
        return parts[0]
    cells = []
    for part in (part.cast(pa.string()) for part in parts):
        special = pc.or_(pc.match_substring(part, ","), pc.match_substring(part, '"'))
        if pc.any(special).as_py():
            escaped = pc.replace_substring(part, '"', '""')
            part = pc.if_else(special, pc.binary_join_element_wise('"', escaped, '"', ""), part)
        cells.append(part.fill_null(""))
    return pc.binary_join_element_wise(*cells, ",")


def _spell_all(cells: list[Any], role: str, faults: Faults) -> pa.Array:
    """Python values as an array of text. A list or dict becomes null, and gets a fault."""
    kinds = set(map(type, cells))
    if not kinds.isdisjoint(_NESTED):
        nested = [type(cell) in _NESTED for cell in cells]
        for row in np.flatnonzero(nested).tolist():
            advice = ""
            if type(cells[row]) is not dict:
                advice = "; --records names a list whose elements are the records"
            elif role == "probability":
                advice = "; for a map of probabilities give --dist"
            reason = f"expected text or a number as {role}, found a list or object{advice}"
            faults.setdefault(row, reason)
        cells = [None if bad else cell for cell, bad in zip(cells, nested, strict=True)]
    if not kinds <= {str, type(None)}:
        cells = [cell if type(cell) is str else cell_text(cell) for cell in cells]
    try:
        return pa.array(cells, pa.string())
    except UnicodeEncodeError:  # JSON can escape half a surrogate pair.
        return pa.array([c and c.encode(errors="backslashreplace") for c in cells], pa.string())
