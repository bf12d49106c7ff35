"""Names for array types, and small helpers for numpy and Arrow arrays."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Hashes = NDArray[np.uint64]
Mask = NDArray[np.bool_]

NO_FLOATS: Floats = np.empty(0)


def dot(a: Floats, b: Floats) -> float:
    """The dot product of two vectors, on the calling thread alone."""
    # On long vectors BLAS wakes threads, which would spin against the pipeline's own workers.
    return float(a.dot(b) if len(a) <= 8192 else np.einsum("i,i", a, b))


def run_starts(ordered: NDArray[Any]) -> Ints:
    """The position where each run of equal elements begins.

    >>> run_starts(np.array([5, 5, 7, 9, 9])).tolist()
    [0, 2, 3]
    """
    is_start = np.empty(len(ordered), bool)
    is_start[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=is_start[1:])
    return is_start.nonzero()[0]


def text_buffers(texts: pa.Array) -> tuple[Ints, NDArray[np.uint8]]:
    """The offsets, from 0, and the bytes of an Arrow array of text or binaries, not copied."""
    _, offset_buffer, data = texts.buffers()
    width = 8 if texts.type in (pa.large_string(), pa.large_binary()) else 4
    offsets = np.frombuffer(offset_buffer, f"<i{width}", len(texts) + 1, width * texts.offset)
    first, last = int(offsets[0]), int(offsets[-1])
    offsets = (offsets - first if first else offsets).astype(np.int64, copy=False)
    return offsets, np.frombuffer(data or b"", np.uint8)[first:last]


def unchunked(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The column as one contiguous Arrow array."""
    if isinstance(array, pa.ChunkedArray):
        return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    return array


def list_lengths(lists: pa.Array) -> Ints:
    """The length of each list in an Arrow array; 0 for a null."""
    if lists.null_count or not len(lists) or isinstance(lists.type, pa.FixedSizeListType):
        return lists.value_lengths().fill_null(0).to_numpy().astype(np.int64)
    offsets = lists.offsets.to_numpy()
    return (offsets[1:] - offsets[:-1]).astype(np.int64, copy=False)


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
