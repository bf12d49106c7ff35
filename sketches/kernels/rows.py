"""Flat arrays cut into rows: the alternatives of each item."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Ints, Mask, run_starts
from .lazy import lazy

_NARROW = 8
"""Up to this width, a pass for each position in a row beats a step for each row."""


class Rows:
    """Row `i` spans `offsets[i]:offsets[i + 1]`, and the first begins at 0."""

    def __init__(self, offsets: Ints) -> None:
        self.offsets = offsets
        self.lengths: Ints = offsets[1:] - offsets[:-1]

    @classmethod
    def of_lengths(cls, lengths: NDArray[np.integer]) -> Rows:
        offsets = np.zeros(len(lengths) + 1, np.int64)
        lengths.cumsum(out=offsets[1:])
        return cls(offsets)

    def __len__(self) -> int:
        return len(self.lengths)

    @lazy
    def widest(self) -> int:
        return int(self.lengths.max(initial=0))

    @property
    def uniform(self) -> bool:
        return self.widest * len(self) == self.offsets[-1]

    def sums(self, flat: Floats) -> Floats:
        """A new array with the sum of each row."""
        width = self.widest
        if self.uniform and 0 < width <= _NARROW:
            sums = flat.copy() if width == 1 else flat[::width] + flat[1::width]
            for position in range(2, width):
                sums += flat[position::width]
            return sums
        sums = np.zeros(len(self))
        filled = self.lengths > 0
        sums[filled] = np.add.reduceat(flat, self.offsets[:-1][filled])
        return sums

    def spread(self, per_row: NDArray[Any]) -> NDArray[Any]:
        """Each row's element, once for each of the row's entries."""
        return per_row.repeat(self.widest if self.uniform else self.lengths)

    def containing(self, entries: Ints) -> Ints:
        return self.offsets.searchsorted(entries, "right") - 1

    def take(self, indices: NDArray[np.integer]) -> tuple[Rows, Ints]:
        """Those rows, and the positions of their entries."""
        taken = Rows.of_lengths(self.lengths[indices])
        shifts = self.offsets[:-1][indices] - taken.offsets[:-1]
        return taken, taken.spread(shifts) + np.arange(taken.offsets[-1])

    def keep(self, entries: Mask) -> Rows:
        """The same rows with only those entries."""
        return Rows(np.concatenate(([0], entries.cumsum()))[self.offsets])

    def pool(self, keys: NDArray[Any], weights: Floats) -> Floats:
        """Weights with those of each row's equal keys moved onto one entry, leaving zeros."""
        if self.widest <= 1:
            return weights
        if self.widest > _NARROW:
            return self._pool_by_sorting(keys, weights)
        pooled = weights.copy()
        goes_on = np.ones(len(keys), bool)
        goes_on[self.offsets[1:] - 1] = False
        same_row = {1: goes_on[:-1]}  # As the entry so many steps on.
        for step in range(2, self.widest):
            same_row[step] = same_row[step - 1][1:] & goes_on[:-step]
        # The longest step first: weight goes straight to a key's first entry, and stays there.
        for step in reversed(same_row):
            first = ((keys[step:] == keys[:-step]) & same_row[step]).nonzero()[0]
            pooled[first] += pooled[step:][first]
            pooled[step:][first] = 0
        return pooled

    def _pool_by_sorting(self, keys: NDArray[Any], weights: Floats) -> Floats:
        row = self.spread(np.arange(len(self)))
        if ((keys[1:] > keys[:-1]) | (row[1:] != row[:-1])).all():
            return weights
        different, ranks = np.unique(keys, return_inverse=True)
        pairs = row * len(different) + ranks
        order = pairs.argsort()
        starts = run_starts(pairs[order])
        pooled = np.zeros_like(weights)
        pooled[order[starts]] = np.add.reduceat(weights[order], starts)
        return pooled
