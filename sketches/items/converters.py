"""Converts the caller's dicts, matrices and columns into `RawItems`, in chunks of bounded size."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..errors import InvalidItem, counted, with_article
from ..kernels.arrays import Ints, is_list, list_lengths, run_starts, unchunked
from ..kernels.rows import RaggedRows
from .canonical import to_arrow
from .validation import RawItems

_MAX_UNCHUNKED, _CHUNK = 1 << 20, 1 << 18
"""A batch of more tuples than the first is cut into chunks of about the second.
A tuple takes up to 100 bytes while it is validated or summarised."""


def chunk_ranges(lengths: Ints) -> list[tuple[int, int]]:
    """The (start, stop) of each chunk of rows with these lengths. Most batches are one chunk."""
    if len(lengths) <= _MAX_UNCHUNKED and lengths.sum() <= _MAX_UNCHUNKED:
        return [(0, len(lengths))]
    starts = run_starts(np.maximum(lengths, 1).cumsum() // _CHUNK)
    return list(pairwise([*starts.tolist(), len(lengths)]))


def of_dicts(dicts: Iterable[Mapping[Any, float]]) -> Iterator[RawItems]:
    """The chunks for `Items.from_dicts`."""
    if isinstance(dicts, Mapping):
        raise InvalidItem("expected a list of dicts, found one dict; write [item]")
    dicts = list(dicts)
    try:
        lengths = np.fromiter(map(len, dicts), np.int64, len(dicts))
        for start, stop in chunk_ranges(lengths):
            chunk = dicts[start:stop]
            flat = reduce(iadd, (item.values() for item in chunk), [])
            probs = np.fromiter(flat, np.float64, len(flat))
            values = to_arrow(reduce(iadd, chunk, []))
            yield RawItems(RaggedRows.of_lengths(lengths[start:stop]), values, probs)
    except InvalidItem:
        raise
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise InvalidItem(f"expected dicts of value → probability: {error}") from None


def of_matrix(probs: Any, values: Iterable[Any] | None) -> Iterator[RawItems]:
    """The chunks for `Items.from_matrix`."""
    if values is None:
        values = getattr(probs, "column_names", None) or getattr(probs, "columns", None)
    # Frames and lists are converted a chunk at a time, so that no whole second copy is made.
    if not hasattr(probs, "columns") and not isinstance(probs, list | tuple):
        probs = np.asarray(probs)
    rows = getattr(probs, "iloc", probs)
    first = _matrix(rows[:1] if getattr(probs, "ndim", 2) == 2 else probs)
    width = first.shape[1]
    classes = to_arrow(list(range(width) if values is None else values))
    if len(classes) != width:
        expected = counted(width, "value")
        raise InvalidItem(f"expected {expected}, one for each column, found {len(classes)}")
    for start, stop in chunk_ranges(np.broadcast_to(np.int64(width), len(probs))):
        matrix = _matrix(rows[start:stop])
        if matrix.shape[1] != width:
            raise InvalidItem(f"expected rows of length {width}, found {matrix.shape[1]}")
        offsets = np.arange(len(matrix) + 1) * width
        yield RawItems(RaggedRows(offsets), classes, matrix.ravel(), shared=True)


def of_columns(values: Any, probs: Any) -> Iterator[RawItems]:
    """The chunks for `Items.from_arrow`."""
    values = as_column(values)
    if probs is None:
        if is_list(values.type):
            raise InvalidItem("lists of values need lists of probabilities")
    elif len(probs := as_column(probs)) != len(values):
        expected = counted(len(values), "row")
        raise InvalidItem(f"expected {expected} of probabilities, found {len(probs)}")
    elif is_list(values.type) != is_list(probs.type):
        raise InvalidItem(
            f"expected values and probabilities both as lists or neither, "
            f"found {values.type} and {probs.type}"
        )
    if probs is None or not is_list(values.type):
        for start, stop in chunk_ranges(np.broadcast_to(np.int64(1), len(values))):
            flat = np.ones(stop - start) if probs is None else _floats(probs[start:stop])
            yield RawItems(
                RaggedRows(np.arange(stop - start + 1)), unchunked(values[start:stop]), flat
            )
        return
    chunks = getattr(values, "chunks", None) or [unchunked(values)]
    lengths = np.concatenate([list_lengths(chunk) for chunk in chunks])
    for start, stop in chunk_ranges(lengths):
        lists = unchunked(values[start:stop]), unchunked(probs[start:stop])
        yield _flattened(*lists, lengths[start:stop])


def as_column(cells: Any) -> pa.Array | pa.ChunkedArray:
    """An Arrow column from Arrow, a Series, a numpy array or a list. Its cells may be lists."""
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return cells
    is_frame, is_iterable = hasattr(cells, "columns"), hasattr(cells, "__iter__")
    if isinstance(cells, str | bytes | Mapping) or is_frame or not is_iterable:
        raise InvalidItem(f"expected a column, found {with_article(type(cells).__name__)}")
    if hasattr(cells, "to_arrow"):
        return cells.to_arrow()
    if isinstance(cells, np.ndarray) and cells.ndim == 2 and cells.shape[1]:
        return pa.FixedSizeListArray.from_arrays(as_column(cells.ravel()), cells.shape[1])
    if hasattr(cells, "dtype"):
        try:
            return pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            pass  # The cells are of mixed types, and are read one by one below.
    cells = list(cells)
    if not any(map(_is_row, cells)) or not all(cell is None or _is_row(cell) for cell in cells):
        return to_arrow(cells)
    rows = [[] if cell is None else list(cell) for cell in cells]
    offsets = RaggedRows.of_lengths(np.fromiter(map(len, rows), np.int64, len(rows))).offsets
    return pa.LargeListArray.from_arrays(offsets, to_arrow(reduce(iadd, rows, [])))


def _flattened(values: pa.Array, probs: pa.Array, lengths: Ints) -> RawItems:
    """The items of two list columns. A row whose lists differ in length gets an error."""
    errors, prob_lengths = {}, list_lengths(probs)
    if (unequal := lengths != prob_lengths).any():
        for row in unequal.nonzero()[0].tolist():
            found = counted(int(lengths[row]), "value")
            found += " and " + counted(int(prob_lengths[row]), "probability", "probabilities")
            errors[row] = f"lists of unequal length: {found}"
        values, probs = values.filter(~unequal), probs.filter(~unequal)
        lengths = np.where(unequal, 0, lengths)
    return RawItems(
        RaggedRows.of_lengths(lengths), values.flatten(), _floats(probs.flatten()), errors
    )


def _matrix(rows: Any) -> NDArray[np.floating]:
    """Rows of probabilities as a matrix. Narrow floats stay, as the type bounds their rounding."""
    try:
        matrix = np.asarray(rows)
        if matrix.dtype not in (np.float16, np.float32):
            matrix = matrix.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InvalidItem(f"expected a row of probabilities for each item: {error}") from None
    if matrix.ndim != 2 or not matrix.shape[1]:
        found = counted(matrix.ndim, "dimension")
        raise InvalidItem(f"expected a row of probabilities for each item, found {found}")
    return matrix


def _floats(probs: pa.Array | pa.ChunkedArray) -> NDArray[np.floating]:
    try:
        if not pa.types.is_floating(probs.type):
            probs = probs.cast(pa.float64(), safe=False)
        return unchunked(probs).to_numpy(zero_copy_only=False)
    except pa.ArrowException as error:
        raise InvalidItem(f"expected numbers as probabilities: {error}") from None


def _is_row(cell: Any) -> bool:
    return isinstance(cell, np.ndarray | Sequence) and not isinstance(cell, str | bytes)
