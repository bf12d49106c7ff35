"""Result fields of many summaries, and their forms in Python and Arrow."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..items.values import WHOLE_DOUBLES, Coded, Values, pc
from ..kernels.rows import Rows

Column: TypeAlias = "NDArray[Any] | Coded | Lists | Columns"
Columns: TypeAlias = "dict[str, Column]"

VALUE = pa.struct([("text", pa.string()), ("is_label", pa.bool_())])
"""One column holds labels, doubles and whole numbers of any size. Only text keeps them exact."""


class Lists(NamedTuple):
    """For each summary, a list of records."""

    rows: Rows
    fields: Columns

    @property
    def values(self) -> Coded:
        """The value that each record is about."""
        values = self.fields["value"]
        assert isinstance(values, Coded)
        return values


def to_python(column: Column, count: int) -> list[Any]:
    if isinstance(column, dict):
        fields = [to_python(field, count) for field in column.values()]
        rows = zip(*fields, strict=True) if fields else [()] * count
        return [dict(zip(column, row, strict=True)) for row in rows]
    if isinstance(column, Lists):
        offsets = column.rows.offsets.tolist()
        records = to_python(column.fields, offsets[-1])
        return [records[start:stop] for start, stop in pairwise(offsets)]
    if isinstance(column, Coded):
        return column.decode().to_list()
    return [number if math.isfinite(number) else None for number in column.tolist()]


def to_arrow(column: Column, count: int) -> pa.Array:
    if isinstance(column, dict):
        if not column:  # Parquet has no struct without fields.
            return pa.array([[]] * count, pa.map_(pa.string(), pa.float64()))
        fields = [to_arrow(field, count) for field in column.values()]
        return pa.StructArray.from_arrays(fields, list(column))
    if isinstance(column, Lists):
        offsets = column.rows.offsets
        records = to_arrow(column.fields, offsets[-1])
        return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), records)
    if isinstance(column, Coded):
        coded = column.trimmed()
        spelled = _spelled(coded.dictionary or coded.decode())
        return spelled if coded.dictionary is None else spelled.take(coded.entries)
    known = np.isfinite(column)
    return pa.array(column, mask=None if known.all() else ~known)


def _spelled(values: Values) -> pa.Array:
    """As `str` would, which Arrow matches for numbers of ordinary size."""
    numbers, labels = values.numbers, np.isnan(values.numbers)
    if labels.all() and values.names is not None:
        text = values.names.cast(pa.string())
    elif (np.trunc(numbers) == numbers).all() and np.abs(numbers).max(initial=0) < WHOLE_DOUBLES:
        text = pa.array(numbers.astype(np.int64)).cast(pa.string())
    else:
        unusual = ~((np.abs(numbers) >= 1e-4) & (np.abs(numbers) < 1e9))
        others = [str(value) for value in values.take(unusual.nonzero()[0]).to_list()]
        usual = pa.array(numbers).cast(pa.string())
        text = pc.replace_with_mask(usual, unusual, pa.array(others, pa.string()))
    return pa.StructArray.from_arrays([text, pa.array(labels)], fields=list(VALUE))
