"""The rules that make a row an item, applied to whole columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..kernels.arrays import Floats, Mask
from ..kernels.rows import Rows
from .spelling import ParsedValues, read_column

MAX_ALTERNATIVES = 1_000_000

_ROUNDING = 0.02 + 1e-6
"""How far an item's total may exceed 1 and still be rescaled."""

ALMOST_ONE = 1 - 1e-14
"""A total this near 1 is 1. The gap is rounding, and times a value squared it is not small."""


class RawItems(NamedTuple):
    """Rows as they came, with the faults known so far. `shared` values are those of every row."""

    rows: Rows
    values: pa.Array
    probs: NDArray[np.floating]
    faults: Mapping[int, str] | None = None
    shared: bool = False

    def copy(self) -> RawItems:
        return self._replace(values=pa.concat_arrays([self.values]), probs=self.probs.copy())


class ValidatedColumns(NamedTuple):
    """Every row, with equal values pooled and absent ones gone. Faulty rows hold anything."""

    rows: Rows
    column: ParsedValues
    probs: Floats
    faults: dict[int, str]


def screen(given: RawItems, labels: bool) -> ValidatedColumns:
    """The result shares no memory with the caller's arrays."""
    rows, faults = given.rows, dict(given.faults or {})
    chances: Floats = given.probs.astype(np.float64, copy=False)
    column = read_column(given.values, labels)
    different = given.shared and len(np.unique(column.entries)) == len(column.entries)
    if given.shared:
        column = column.repeated(len(rows))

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
        outside = (chances < 0) | (chances > 1 + _ROUNDING)
        blame(outside, lambda entry: f"probability {given.probs[entry]:.10g} is outside [0, 1]")
        chances = np.where(missing | outside, 0, chances)
    if rows.widest > MAX_ALTERNATIVES:
        for row in (rows.lengths > MAX_ALTERNATIVES).nonzero()[0].tolist():
            faults[row] = f"{rows.lengths[row]:,} alternatives; the limit is {MAX_ALTERNATIVES:,}"
    if rows.widest > 1:
        chances = _rescale(rows, chances, given.probs.dtype, faults)
    if column.absent is not None:
        present = ~column.absent
        rows, chances = rows.keep(present), chances[present]
        column = ParsedValues(column.entries[present], column.dictionary)
    if not different:
        chances = rows.sum_duplicates(column.entries, chances)
    # Rounding may have left a lone or a pooled probability just above 1.
    owned = None if chances is given.probs else chances
    return ValidatedColumns(rows, column, np.minimum(chances, 1, out=owned), faults)


def _rescale(rows: Rows, chances: Floats, kind: np.dtype, faults: dict[int, str]) -> Floats:
    """Totals that only rounding keeps from 1 become 1."""
    totals = rows.sums(chances)
    # Each alternative may be a step off. Pairwise sums keep a long softmax within a few.
    step, steps = (2.0**-10, 2) if kind == np.float16 else (2.0**-23, 8)
    if totals.max() < 1 - steps * step:
        return chances
    uneven = (totals < ALMOST_ONE) & (totals >= 1 - steps * step)
    if uneven.any():
        if not rows.uniform or rows.widest < steps:
            uneven &= (totals >= 1 - rows.lengths * step) & (rows.lengths > 1)
        if kind == np.float64:  # Only where they were single precision before.
            uneven &= rows.sums(np.abs(chances - chances.astype(np.float32))) == 0
    uneven |= totals > 2 - ALMOST_ONE
    if not uneven.any():
        return chances
    for row in (totals > 1 + _ROUNDING).nonzero()[0].tolist():
        faults.setdefault(row, f"probabilities add up to {totals[row]:.6g}, which is more than 1")
    return chances / rows.repeat(np.where(uneven, totals, 1))
