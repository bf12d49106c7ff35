"""numpy's `.npy` files, a batch of rows at a time. Nothing is ever unpickled."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from tokenize import TokenError
from typing import IO

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from ...errors import UsageError
from ..limits import MAX_RECORD_BYTES, TOO_LONG

_BATCH_BYTES = 1 << 21


def batches(file: IO[bytes]) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """A row of a matrix is a vector in the column `probs`. A structured array has its own names."""
    shape, fortran, dtype = _header(file)
    start, rows, width = file.tell(), shape[0], math.prod(shape[1:])
    if not 0 < width * dtype.itemsize <= MAX_RECORD_BYTES:
        raise UsageError(TOO_LONG if width * dtype.itemsize else "the array's rows are empty")
    if file.seek(0, io.SEEK_END) < start + rows * width * dtype.itemsize:
        raise UsageError("the array is cut short; copy it anew")

    def cells(first: int, count: int) -> np.ndarray:
        file.seek(start + first * dtype.itemsize)
        return np.frombuffer(file.read(count * dtype.itemsize), dtype)

    def batch(first: int, count: int) -> pa.RecordBatch:
        if fortran and count:
            flat = np.stack([cells(column * rows + first, count) for column in range(width)], 1)
        else:
            flat = cells(first * width, count * width)
        block = flat.reshape((count, width) if len(shape) > 1 else (count,))
        named = {name: block[name] for name in dtype.names or ()} or {"probs": block}
        return pa.record_batch({name: _column(column) for name, column in named.items()})

    step = max(1, _BATCH_BYTES // (width * dtype.itemsize))
    return batch(0, 0).schema, (batch(at, min(step, rows - at)) for at in range(0, rows, step))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        old = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except (ValueError, TypeError, SyntaxError, TokenError, MemoryError) as error:
        raise UsageError(f"the array's header is damaged ({str(error)[:100]})") from None
    if dtype.hasobject:
        raise UsageError("the array holds pickled objects; save it as numbers, with astype(float)")
    if not shape or min(shape) < 0 or sum(length != 1 for length in shape[1:]) > 1:
        raise UsageError(f"the array has the shape {shape}; reshape it to a row for each item")
    return shape, fortran, dtype


def _column(cells: np.ndarray) -> pa.Array:
    flat = pa.array(cells.astype(cells.dtype.newbyteorder("=")).ravel())
    width = math.prod(cells.shape[1:])
    return flat if cells.ndim == 1 else pa.FixedSizeListArray.from_arrays(flat, max(1, width))
