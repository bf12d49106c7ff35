"""Validates raw rows as items: checks their probabilities, and forgives rounding."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..kernels.arrays import Floats, Mask
from ..kernels.rows import RaggedRows
from .canonical import read_column
from .values import DictionaryEncoded

MAX_ALTERNATIVES = 1_000_000

_MAX_EXCESS = 0.02 + 1e-6
"""How far an item's total may exceed 1 and still be rescaled."""

ALMOST_ONE = 1 - 1e-14
"""A total above this counts as 1. The gap is only rounding, but left as a chance of absence it
would add gap · value² to the variance of the sum."""


class RawItems(NamedTuple):
    """Items as the caller gave them, in flat columns that are not yet validated.

    Attributes:
        rows: Cuts `probs` into items, and `values` too unless they are `shared`.
        errors: The reason for each row that is already known to be bad.
        shared: Whether `values` is one list that serves every row, as a matrix's classes do.
    """

    rows: RaggedRows
    values: pa.Array
    probs: NDArray[np.floating]
    errors: Mapping[int, str] | None = None
    shared: bool = False

    def copy(self) -> RawItems:
        """The same items in memory of their own, which the caller cannot change."""
        return self._replace(values=pa.concat_arrays([self.values]), probs=self.probs.copy())


def validate(
    raw: RawItems, labels: bool
) -> tuple[RaggedRows, DictionaryEncoded, Floats, dict[int, str]]:
    """The rows, values and probabilities of raw items, and the reason for each bad row.

    Absent values are dropped, and the probabilities of equal values in a row are added up. A bad
    row keeps its place, with meaningless contents. Nothing shares memory with the caller's arrays.
    """
    rows, errors = raw.rows, dict(raw.errors or {})
    probs: Floats = raw.probs.astype(np.float64, copy=False)
    column = read_column(raw.values, labels)
    no_duplicates = raw.shared and len(np.unique(column.entries)) == len(column.entries)
    if raw.shared:
        column = column.repeated(len(rows))

    def record_error(entries: Mask, reason: Callable[[int], str]) -> None:
        """Give each row that has no error yet the reason for its first bad entry."""
        found = entries.nonzero()[0]
        at, first = np.unique(rows.containing(found), return_index=True)
        for row, entry in zip(at.tolist(), found[first].tolist(), strict=True):
            errors.setdefault(row, reason(entry))

    if column.infinite is not None:
        record_error(column.infinite, lambda _: "the value is infinite")
    if not (probs.min(initial=0) >= 0 and probs.max(initial=0) <= 1):
        missing = np.isnan(probs)
        needed = missing if column.absent is None else missing & ~column.absent
        record_error(needed, lambda _: "the probability is missing")
        outside = (probs < 0) | (probs > 1 + _MAX_EXCESS)
        record_error(outside, lambda at: f"probability {raw.probs[at]:.10g} is outside [0, 1]")
        probs = np.where(missing | outside, 0, probs)
    if rows.widest > MAX_ALTERNATIVES:
        for row in (rows.lengths > MAX_ALTERNATIVES).nonzero()[0].tolist():
            errors[row] = f"{rows.lengths[row]:,} alternatives; the limit is {MAX_ALTERNATIVES:,}"
    if rows.widest > 1:
        probs = _rescale(rows, probs, raw.probs.dtype, errors)
    values = column.values
    if column.absent is not None:
        present = ~column.absent
        rows, values, probs = rows.keep(present), values.take(present), probs[present]
    if not no_duplicates:
        probs = rows.sum_duplicates(values.entries, probs)
    # Rounding may have left a lone probability, or a sum of duplicates, just above 1.
    owned = None if probs is raw.probs else probs
    return rows, values, np.minimum(probs, 1, out=owned), errors


def _rescale(rows: RaggedRows, probs: Floats, dtype: np.dtype, errors: dict[int, str]) -> Floats:
    """The probabilities, rescaled in the rows whose total differs from 1 only by rounding.

    `dtype` is the type in which they came. A total too far above 1 is entered in `errors`.
    """
    totals = rows.sums(probs)
    # A probability may be off by one step of its float type. A long softmax is off by only a few
    # steps in all, because its terms were added pairwise.
    step, steps = (2.0**-10, 2) if dtype == np.float16 else (2.0**-23, 8)
    if totals.max() < 1 - steps * step:
        return probs
    rounded = (totals < ALMOST_ONE) & (totals >= 1 - steps * step)
    if rounded.any():
        if not rows.uniform or rows.widest < steps:
            rounded &= (totals >= 1 - rows.lengths * step) & (rows.lengths > 1)
        if dtype == np.float64:  # Forgive doubles only if they were float32 before.
            rounded &= rows.sums(np.abs(probs - probs.astype(np.float32))) == 0
    rounded |= totals > 2 - ALMOST_ONE  # Those above 1.
    if not rounded.any():
        return probs
    for row in (totals > 1 + _MAX_EXCESS).nonzero()[0].tolist():
        errors.setdefault(row, f"probabilities add up to {totals[row]:.6g}, which is more than 1")
    return probs / rows.repeat(np.where(rounded, totals, 1))
