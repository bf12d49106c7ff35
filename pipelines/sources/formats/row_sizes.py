"""Finds the rows of an Arrow batch that are past a record's size limit, without copying them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, is_list, list_lengths
from ..fields.text import pc
from ..limits import MAX_RECORD_BYTES

_LEAST_VALUE_BYTES = 4
"""What even a null counts for. Arrow stores a list of nulls in no space, but no later step does."""
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def leaf_values(column: pa.Array) -> int:
    """How many values a column has in its longest leaf, with every list flattened."""
    if isinstance(column, pa.StructArray):
        return max(map(leaf_values, column.flatten()), default=0)
    column = _unwrapped(column)
    return leaf_values(column.flatten()) if is_list(column.type) else len(column)


def split_at_long_rows(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch | None]:
    """The batch in slices, with None in place of each row that is longer than the limit."""
    start, values = 0, sum(map(leaf_values, batch.columns))
    if batch.nbytes + _LEAST_VALUE_BYTES * values > MAX_RECORD_BYTES:
        sizes = np.diff(_bytes_before(batch.to_struct_array(), np.arange(len(batch) + 1)))
        for row in np.flatnonzero(sizes > MAX_RECORD_BYTES).tolist():
            yield from [batch[start:row], None] if start < row else [None]
            start = row + 1
    if start < len(batch):
        yield batch[start:]


def _bytes_before(column: pa.Array, positions: Ints) -> Ints:
    """For each position in a column, the size of all the values before it."""
    column = _unwrapped(column)
    if isinstance(column, pa.StructArray):
        sizes = (_bytes_before(child, positions) for child in column.flatten())
        return sum(sizes, np.zeros_like(positions))
    if is_list(column.type):
        offsets = np.append(0, list_lengths(column).cumsum())
        return _bytes_before(column.flatten(), offsets[positions])
    coded = isinstance(column, pa.DictionaryArray)
    entries = _unwrapped(column.dictionary) if coded else column
    if entries.type not in _TEXT_TYPES:
        return positions * max(_LEAST_VALUE_BYTES, entries.nbytes // max(1, len(entries)))
    lengths = pc.binary_length(entries)
    lengths = (lengths.take(column.indices) if coded else lengths).fill_null(0).to_numpy()
    ends = np.zeros(len(column) + 1, np.int64)
    np.maximum(lengths, _LEAST_VALUE_BYTES, out=ends[1:])
    return ends.cumsum(out=ends)[positions]


def _unwrapped(column: pa.Array) -> pa.Array:
    """The same values in one of Arrow's basic layouts: a map as a list, a view as plain text."""
    kind = column.type
    if isinstance(column, pa.ExtensionArray):
        return _unwrapped(column.storage)
    if isinstance(column, pa.MapArray):
        return column.view(pa.list_(kind.field(0)))
    is_view = pa.types.is_string_view(kind) or pa.types.is_binary_view(kind)
    return column.cast(pa.large_binary()) if is_view else column
