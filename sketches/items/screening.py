"""The rules that make a row an item, applied to whole columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import InvalidItem
from ..kernels.arrays import Floats, Ints, Mask
from ..kernels.rows import Rows
from .spelling import Column, read_column

MAX_ALTERNATIVES = 1_000_000

_ROUNDING = 0.02 + 1e-6
"""How far an item's total may exceed 1 and still be rescaled."""
_FLOAT32_NOISE = 1e-6

ALMOST_ONE = 1 - 1e-14
"""A total this near 1 is 1. The gap is rounding, and times a value squared it is not small."""


class Screened(NamedTuple):
    """Every row, with equal values pooled and absent ones gone. Faulty rows hold anything."""

    rows: Rows
    column: Column
    probs: Floats
    faults: dict[int, str]


def screen(values: pa.Array, probs: pa.Array | None, labels: bool) -> Screened:
    faults: dict[int, str] = {}
    if probs is None:
        if _is_list(values):
            raise InvalidItem("lists of values need lists of probabilities")
        probs = pa.array(np.ones(len(values)))
    rows, flat_values, chances = _flatten(unchunked(values), unchunked(probs), faults)
    column = read_column(flat_values, labels)

    def blame(entries: Mask, reason: Callable[[int], str]) -> None:
        found = entries.nonzero()[0]
        at, first = np.unique(rows.containing(found), return_index=True)
        for row, entry in zip(at.tolist(), found[first].tolist(), strict=True):
            faults.setdefault(row, reason(entry))

    if column.infinite is not None:
        blame(column.infinite, lambda _: "the value is infinite")
    if not (chances.min(initial=0) >= 0 and chances.max(initial=0) <= 1):
        missing = np.isnan(chances)
        needed = missing if column.absent is None else missing & ~column.absent
        blame(needed, lambda _: "the probability is missing")
        outside = (chances < 0) | (chances > 1 + _FLOAT32_NOISE)
        given = chances
        blame(outside, lambda entry: f"probability {given[entry]:.10g} is outside [0, 1]")
        chances = np.where(missing | outside, 0, np.minimum(chances, 1))
    if rows.widest > MAX_ALTERNATIVES:
        for row in (rows.lengths > MAX_ALTERNATIVES).nonzero()[0].tolist():
            faults[row] = f"{rows.lengths[row]:,} alternatives; the limit is {MAX_ALTERNATIVES:,}"
    if rows.widest > 1:
        chances = _rescale(rows, chances, faults)
    if column.absent is not None:
        present = ~column.absent
        rows, chances = rows.keep(present), chances[present]
        column = Column(column.entries[present], column.dictionary)
    return Screened(rows, column, rows.pool(column.entries, chances), faults)


def _rescale(rows: Rows, chances: Floats, faults: dict[int, str]) -> Floats:
    totals = rows.sums(chances)
    if totals.max() <= 2 - ALMOST_ONE:
        return chances
    for row in (totals > 1 + _ROUNDING).nonzero()[0].tolist():
        faults.setdefault(row, f"probabilities add up to {totals[row]:.6g}, which is more than 1")
    return chances / rows.spread(np.maximum(totals, 1))


def _flatten(
    values: pa.Array, probs: pa.Array, faults: dict[int, str]
) -> tuple[Rows, pa.Array, Floats]:
    if len(probs) != len(values):
        raise InvalidItem(f"expected {len(values)} rows of probabilities, found {len(probs)}")
    if _is_list(values) != _is_list(probs):
        raise InvalidItem(
            f"expected values and probabilities both as lists or neither, "
            f"found {values.type} and {probs.type}"
        )
    if not _is_list(values):
        return Rows(np.arange(len(values) + 1)), values, _floats(probs)

    lengths, prob_lengths = list_lengths(values), list_lengths(probs)
    if (unequal := lengths != prob_lengths).any():
        for row in unequal.nonzero()[0].tolist():
            faults[row] = (
                f"lists of unequal length: {lengths[row]} values "
                f"and {prob_lengths[row]} probabilities"
            )
        values, probs = values.filter(~unequal), probs.filter(~unequal)
        lengths = np.where(unequal, 0, lengths)
    return Rows.of_lengths(lengths), values.flatten(), _floats(probs.flatten())


def unchunked(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    return array


def _is_list(array: pa.Array) -> bool:
    return isinstance(array.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def list_lengths(lists: pa.Array) -> Ints:
    """A null list has none."""
    if lists.null_count or not len(lists) or isinstance(lists.type, pa.FixedSizeListType):
        return lists.value_lengths().fill_null(0).to_numpy().astype(np.int64)
    offsets = lists.offsets.to_numpy()
    return (offsets[1:] - offsets[:-1]).astype(np.int64, copy=False)


def _floats(probs: pa.Array) -> Floats:
    try:
        return probs.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowException as error:
        raise InvalidItem(f"expected numbers as probabilities: {error}") from None
