"""Reads a `--dist` column: maps, vectors, or lists of pairs or of label/score objects."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Mask, is_list, list_lengths
from ...text import counted
from ..records.names import matches
from ..records.table import Column, Faults
from .numbers import MISSING
from .ragged import Ragged, nulls_of, open_literals, scalars
from .text import concat, excerpt, is_number
from .vectors import is_vector, positions

_LABELS = ("label", "value", "name", "class_name", "class", "category", "outcome", "token", "key")
_SCORES = ("score", "prob", "probability", "confidence", "conf", "p", "logprob", "logit")


def as_distributions(column: Column, faults: Faults) -> tuple[Ragged, Ragged, Mask]:
    """Each row's values, their probabilities, and a mask of the rows that are maps.

    A map's entry with a null probability is left out. A row of no known shape gets a fault.
    """
    column = open_literals(column)
    if not isinstance(column, list):
        if found := _from_arrow(column, faults):
            return *found, np.full(len(column), not is_list(column.type))
        column = column.to_pylist()
    lengths, values, probs = np.zeros(len(column), np.int64), [], []
    for row, cell in enumerate(column):
        try:
            pairs = _pairs(cell)
        except ValueError as error:
            faults.setdefault(row, str(error))
            continue
        lengths[row] = len(pairs)
        values += [value for value, _ in pairs]
        probs += [prob for _, prob in pairs]
    maps = np.array([isinstance(cell, dict) for cell in column], bool)
    return *_as_rows(lengths, values, probs, faults), maps


def from_label_columns(labels: Sequence[str], columns: Sequence[pa.Array]) -> tuple[Ragged, Ragged]:
    """Each row's values and probabilities, from one column for each label. Nulls are left out."""
    given = ~np.column_stack([nulls_of(column) for column in columns])
    rows, codes = np.nonzero(given)
    lengths = given.sum(axis=1)
    values = pa.DictionaryArray.from_arrays(codes.astype(np.int32), pa.array(labels, pa.string()))
    # In the concatenated columns, a cell's position is its column times the rows, plus its row.
    return Ragged(lengths, values), Ragged(lengths, concat(columns).take(codes * len(given) + rows))


def _from_arrow(column: pa.Array, faults: Faults) -> tuple[Ragged, Ragged] | None:
    """The values and probabilities of a typed column, or None if each cell must be looked at."""
    kind = column.type
    if pa.types.is_struct(kind) and kind.num_fields and all(is_number(f.type) for f in kind):
        columns = [child.cast(pa.float64(), safe=False) for child in column.flatten()]
        return from_label_columns([field.name for field in kind], columns)
    if pa.types.is_map(kind):
        column = column.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        values, probs = column.flatten().flatten()
        if probs.null_count:
            given = Ragged(list_lengths(column), values).filter(~nulls_of(probs))
            return _as_rows(given.lengths, given.flat, probs.drop_null(), faults)
    elif is_list(kind) and is_number(kind.value_type) and not column.flatten().null_count:
        values, probs = positions(list_lengths(column), None, 0, {}).flat, column.flatten()
    elif is_list(kind) and pa.types.is_struct(kind.value_type):
        names = tuple(field.name for field in kind.value_type)
        children = dict(zip(names, column.flatten().flatten(), strict=True))
        labels, scores = label_and_score(names)
        if not (labels and scores):
            return None
        values, probs = children[labels[0]], children[scores[0]]
        if values.null_count or probs.null_count:
            return None
    else:
        return None
    return _as_rows(list_lengths(column), values, probs, faults)


def _as_rows(lengths: Any, values: Column, probs: Column, faults: Faults) -> tuple[Ragged, Ragged]:
    """Flat values and probabilities, as two ragged columns with those row lengths."""
    return scalars(lengths, values, "value", faults), scalars(lengths, probs, "probability", faults)


@lru_cache(maxsize=256)
def label_and_score(names: tuple[Any, ...]) -> tuple[list[str], list[str]]:
    """The names among an object's fields that may hold its label, and its score, best first."""
    texts = [name for name in names if isinstance(name, str)]
    return matches(_LABELS, texts), matches(_SCORES, texts)


def _pairs(cell: Any) -> list[tuple[Any, Any]]:
    """One cell's (value, probability) pairs. Raises ValueError with the reason for a reject."""
    if is_vector(cell):
        indices, scores = cell.get("indices"), cell["values"]
        if not isinstance(indices, list):
            return _pairs(scores)
        if len(indices) != len(scores):
            left, right = counted(len(indices), "index", "indices"), counted(len(scores), "value")
            raise ValueError(f"a sparse vector has {left} and {right}")
        return list(zip(indices, scores, strict=True))
    if isinstance(cell, dict):
        return [(value, prob) for value, prob in cell.items() if prob is not None]
    if isinstance(cell, list):
        if all(type(entry) in (int, float) for entry in cell):
            # A vector. A lone score is that of class 1, as a binary classifier means it.
            return list(enumerate(cell, int(len(cell) == 1)))
        return [_pair(entry) for entry in cell]
    if cell is None or (isinstance(cell, str) and cell.lower() in MISSING):
        return []
    raise ValueError(
        f"expected a map or a list of label/score objects, found {excerpt(cell)}; "
        "if that column is no distribution, give --value and --prob"
    )


def _pair(entry: Any) -> tuple[Any, Any]:
    """The value and probability of one entry of a list: a pair, or a label/score object."""
    if isinstance(entry, list | tuple) and len(entry) == 2:
        return entry[0], entry[1]
    if isinstance(entry, dict):
        labels, scores = (
            [entry[name] for name in names if entry[name] is not None]
            for names in label_and_score(tuple(entry))
        )
        if labels and scores:
            return labels[0], scores[0]
    raise ValueError(
        "expected a label and a score in each entry of the distribution; for fields with other "
        "names give --value LIST.FIELD --prob LIST.FIELD"
    )
