"""The result fields of many summaries as columns, and their conversion to Python and Arrow."""

import math
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..items.values import WHOLE_DOUBLES, DictionaryEncoded, Values, pc
from ..kernels.rows import RaggedRows

Column: TypeAlias = "NDArray[Any] | DictionaryEncoded | ListColumn | Columns"
Columns: TypeAlias = "dict[str, Column]"
"""Result fields by name, each with an element for every summary. A nested dict is a struct.
Whole numbers that may be null are a masked array."""

VALUE = pa.struct([("text", pa.string()), ("is_label", pa.bool_())])
"""A value's Arrow type. Only text keeps labels, doubles and huge whole numbers all exact."""


class ListColumn(NamedTuple):
    """A column with a list of records for each summary, such as its top values."""

    rows: RaggedRows
    fields: Columns

    @property
    def values(self) -> DictionaryEncoded:
        """The value that each record is about."""
        values = self.fields["value"]
        assert isinstance(values, DictionaryEncoded)
        return values

    def numbers(self, name: str) -> NDArray[Any]:
        """The field of that name, which holds a number for each record."""
        numbers = self.fields[name]
        assert isinstance(numbers, np.ndarray)
        return numbers


def to_python(column: Column, count: int) -> list[Any]:
    """The column's `count` elements as plain Python. A number that is not finite is None."""
    if isinstance(column, np.ma.MaskedArray):
        return column.tolist()
    if isinstance(column, dict):
        fields = [to_python(field, count) for field in column.values()]
        rows = zip(*fields, strict=True) if fields else [()] * count
        return [dict(zip(column, row, strict=True)) for row in rows]
    if isinstance(column, ListColumn):
        offsets = column.rows.offsets.tolist()
        records = to_python(column.fields, offsets[-1])
        return [records[start:stop] for start, stop in pairwise(offsets)]
    if isinstance(column, DictionaryEncoded):
        return column.decode().to_list()
    return [number if math.isfinite(number) else None for number in column.tolist()]


def to_arrow(column: Column, count: int) -> pa.Array:
    """The column's `count` elements as an Arrow array. A number that is not finite is null."""
    if isinstance(column, np.ma.MaskedArray):
        return pa.array(column.data, mask=np.ma.getmaskarray(column))
    if isinstance(column, dict):
        if not column:  # Parquet has no struct without fields.
            return pa.array([[]] * count, pa.map_(pa.string(), pa.float64()))
        fields = [to_arrow(field, count) for field in column.values()]
        return pa.StructArray.from_arrays(fields, list(column))
    if isinstance(column, ListColumn):
        offsets = column.rows.offsets
        records = to_arrow(column.fields, offsets[-1])
        return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), records)
    if isinstance(column, DictionaryEncoded):
        coded = column.trimmed()
        array = _values_to_arrow(coded.dictionary or coded.decode())
        return array if coded.dictionary is None else array.take(coded.entries)
    finite = np.isfinite(column)
    return pa.array(column, mask=None if finite.all() else ~finite)


def _values_to_arrow(values: Values) -> pa.Array:
    """An array of type `VALUE`, whose text is what Python's `str` gives for each value."""
    numbers, labels = values.numbers, np.isnan(values.numbers)
    if labels.all() and values.names is not None:
        text = values.names.cast(pa.string())
    elif (np.trunc(numbers) == numbers).all() and np.abs(numbers).max(initial=0) < WHOLE_DOUBLES:
        text = pa.array(numbers.astype(np.int64)).cast(pa.string())
    else:
        # Arrow's cast agrees with `str` only for numbers of ordinary size.
        unusual = ~((np.abs(numbers) >= 1e-4) & (np.abs(numbers) < 1e9))
        others = [str(value) for value in values.take(unusual.nonzero()[0]).to_list()]
        usual = pa.array(numbers).cast(pa.string())
        text = pc.replace_with_mask(usual, unusual, pa.array(others, pa.string()))
    return pa.StructArray.from_arrays([text, pa.array(labels)], fields=list(VALUE))
