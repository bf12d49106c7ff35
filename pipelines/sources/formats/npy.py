"""Reads numpy's `.npy` files, a batch of rows at a time. Nothing is ever unpickled."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from ...errors import UsageError
from ..limits import MAX_RECORD_BYTES, TOO_LONG

_BATCH_BYTES = 1 << 21


class _Array(NamedTuple):
    """One saved array, whose data begins at the byte `start` of the file."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    start: int

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def read(self, file: IO[bytes], first: int, count: int) -> np.ndarray:
        """`count` rows from row `first`, as a matrix, or as a vector if the array is one."""
        rows, width = self.shape[0], math.prod(self.shape[1:])

        def values(offset: int, length: int) -> np.ndarray:
            file.seek(self.start + offset * self.dtype.itemsize)
            return np.frombuffer(file.read(length * self.dtype.itemsize), self.dtype)

        if self.fortran and count:
            flat = np.stack([values(column * rows + first, count) for column in range(width)], 1)
        else:
            flat = values(first * width, count * width)
        return flat.reshape((count, width) if len(self.shape) > 1 else (count,))


def batches(file: IO[bytes]) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """The file's schema and its batches.

    A row of a matrix is a vector in the column `probs`. A structured array has its own columns.
    """
    first = next(_arrays(file))
    step = max(1, _BATCH_BYTES // first.row_bytes)

    def read() -> Iterator[pa.RecordBatch]:
        # Small arrays share a batch, since every later step has a cost for each batch.
        blocks, rows = [], 0
        for array in _arrays(file):
            for row in range(0, array.shape[0], step):
                blocks.append(array.read(file, row, min(step, array.shape[0] - row)))
                if (rows := rows + len(blocks[-1])) >= step:
                    yield _batch(np.concatenate(blocks))
                    blocks, rows = [], 0
        if blocks:
            yield _batch(np.concatenate(blocks))

    return _batch(first.read(file, 0, 0)).schema, read()


def note_on_arrays(file: IO[bytes]) -> str | None:
    """A line for the user, if `np.save` was called several times on the one file."""
    arrays = list(_arrays(file))
    if len(arrays) == 1:
        return None
    note = f"it holds {len(arrays):,} arrays, which are read one after another"
    if len(arrays[0].shape) > 1 or arrays[0].dtype.names:
        return note
    return f"warning: {note}, each number as an item; if each array is one item, save them stacked"


def _arrays(file: IO[bytes]) -> Iterator[_Array]:
    """Every array in the file. All must have rows of one shape and type."""
    end, position, first = file.seek(0, io.SEEK_END), 0, None
    while position < end:
        file.seek(position)
        array = _Array(*_header(file), file.tell())
        first = first or array
        if not 0 < array.row_bytes <= MAX_RECORD_BYTES:
            raise UsageError(TOO_LONG if array.row_bytes else "the array's rows are empty")
        if (position := array.start + array.shape[0] * array.row_bytes) > end:
            raise UsageError("the array is cut short; copy it anew")
        if (array.shape[1:], array.dtype) != (first.shape[1:], first.dtype):
            raise UsageError(
                f"it holds unlike arrays, {first.dtype} {first.shape} and {array.dtype} "
                f"{array.shape}; save each to a file of its own"
            )
        yield array


def _batch(block: np.ndarray) -> pa.RecordBatch:
    named = {name: block[name] for name in block.dtype.names or ()} or {"probs": block}
    return pa.record_batch({name: _column(column) for name, column in named.items()})


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read an array's header: its shape, whether it is in Fortran order, and its type."""
    try:
        old = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except (ValueError, TypeError, SyntaxError, TokenError, MemoryError) as error:
        raise UsageError(f"an array's header is damaged ({str(error)[:100]})") from None
    if dtype.hasobject:
        raise UsageError("the array holds pickled objects; save it as numbers, with astype(float)")
    if not shape or min(shape) < 0 or sum(length != 1 for length in shape[1:]) > 1:
        raise UsageError(f"the array has the shape {shape}; reshape it to a row for each item")
    return shape, fortran, dtype


def _column(cells: np.ndarray) -> pa.Array:
    """A vector as an Arrow array, or a matrix as an array of lists, in native byte order."""
    flat = pa.array(cells.astype(cells.dtype.newbyteorder("=")).ravel())
    width = math.prod(cells.shape[1:])
    return flat if cells.ndim == 1 else pa.FixedSizeListArray.from_arrays(flat, max(1, width))
