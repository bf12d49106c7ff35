"""Operations on ragged arrays: flat arrays that offsets cut into rows, as in CSR or Arrow's lists.

The rows are the tuples of each item, or the entries of each summary. An *entry* is one element of
the flat array. No operation loops over the rows in Python.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Ints, Mask, run_starts
from .lazy import lazy

_NARROW = 8
"""For rows up to this long, a strided pass for each position is faster than `reduceat`."""
_CELLS = 1 << 16
"""A matrix of this many cells stays in the processor's cache."""


class PaddedRows(NamedTuple):
    """Some rows of similar length, laid out as a matrix so that numpy can work along its axis 1.

    `chosen` are the rows' numbers, and `positions` each cell's place in the flat array. Cells past
    the end of their row are not `filled`.
    """

    chosen: Ints
    positions: Ints
    filled: Mask

    def of(self, flat: NDArray[Any], padding: float) -> NDArray[Any]:
        """The matrix of a flat array's entries, with `padding` in the cells that are not filled."""
        return np.where(self.filled, flat.take(self.positions, mode="clip"), padding)


class RaggedRows:
    """How a flat array is cut into rows. Row `i` spans `offsets[i]:offsets[i + 1]`, from 0.

    It holds no data: the methods take the flat arrays as arguments.

    >>> rows = RaggedRows.of_lengths(np.array([2, 0, 1]))
    >>> rows.sums(np.array([1.0, 2.0, 5.0])).tolist()
    [3.0, 0.0, 5.0]
    >>> rows.repeat(np.array([7, 8, 9])).tolist()
    [7, 7, 9]
    """

    def __init__(self, offsets: Ints) -> None:
        self.offsets = offsets
        self.lengths: Ints = offsets[1:] - offsets[:-1]

    @classmethod
    def of_lengths(cls, lengths: NDArray[np.integer] | Mask) -> RaggedRows:
        offsets = np.zeros(len(lengths) + 1, np.int64)
        lengths.cumsum(out=offsets[1:])
        return cls(offsets)

    def __len__(self) -> int:
        return len(self.lengths)

    @lazy
    def widest(self) -> int:
        """The length of the longest row."""
        return int(self.lengths.max(initial=0))

    @lazy
    def row_ids(self) -> Ints:
        """The row of each entry."""
        return self.repeat(np.arange(len(self)))

    @property
    def uniform(self) -> bool:
        """Whether all rows have the same length."""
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

    def maxima(self, flat: Floats) -> Floats:
        """The greatest entry of each row; minus infinity for an empty row."""
        maxima, width = np.full(len(self), -np.inf), self.widest
        if self.uniform and width <= _NARROW:
            for position in range(width):
                np.maximum(maxima, flat[position::width], out=maxima)
        else:
            filled = self.lengths > 0
            maxima[filled] = np.maximum.reduceat(flat, self.offsets[:-1][filled])
        return maxima

    def argmax(self, flat: Floats) -> Ints:
        """The position of each row's greatest entry, the first of any tie. Empty rows have none."""
        best = np.full(len(self), -1)
        for matrix in self.padded():
            best[matrix.chosen] = matrix.positions[:, 0] + matrix.of(flat, -np.inf).argmax(axis=1)
        return best[best >= 0]

    def repeat(self, per_row: NDArray[Any]) -> NDArray[Any]:
        """A flat array with each row's element repeated for all of the row's entries."""
        return per_row.repeat(self.widest if self.uniform else self.lengths)

    def containing(self, entries: Ints) -> Ints:
        """The row that holds each of those positions."""
        return self.offsets.searchsorted(entries, "right") - 1

    def take(self, indices: NDArray[np.integer]) -> tuple[RaggedRows, Ints]:
        """The rows with those numbers, and the positions of their entries."""
        taken = RaggedRows.of_lengths(self.lengths[indices])
        shifts = self.offsets[:-1][indices] - taken.offsets[:-1]
        return taken, taken.repeat(shifts) + np.arange(taken.offsets[-1])

    def keep(self, entries: Mask) -> RaggedRows:
        """The same rows with only the entries that the mask selects."""
        return RaggedRows(np.concatenate(([0], entries.cumsum()))[self.offsets])

    def first(self, limit: int) -> tuple[RaggedRows, Ints]:
        """The same rows cut off after `limit` entries, and the positions of those entries."""
        cut = RaggedRows.of_lengths(np.minimum(self.lengths, limit))
        return cut, cut.repeat(self.offsets[:-1] - cut.offsets[:-1]) + np.arange(cut.offsets[-1])

    def padded(self, cells: int = _CELLS) -> Iterator[PaddedRows]:
        """The rows that have entries, in matrices of about `cells` cells. Each row comes once.

        Under a third of a matrix is padding, and no column is all padding.
        """
        order = self.lengths.nonzero()[0]
        bounds = [0, len(order)]
        if len(order) > 1 and not self.uniform:
            # Rows whose lengths are within a factor of √2 share a matrix.
            classes = (2 * np.log2(self.lengths[order])).astype(np.uint8)
            by_class = classes.argsort(kind="stable")
            order, bounds = order[by_class], [*run_starts(classes[by_class]).tolist(), len(order)]
        for start, stop in pairwise(bounds):
            step = max(1, cells // self.lengths[order[start:stop]].max(initial=1))
            for at in range(start, stop, step):
                chosen = order[at : min(at + step, stop)]
                within = np.arange(self.lengths[chosen].max())
                positions = self.offsets[chosen, None] + within
                yield PaddedRows(chosen, positions, within < self.lengths[chosen, None])

    def cumsum(self, flat: Floats) -> Floats:
        """Cumulative sums that restart in each row, so a large row costs the next no precision."""
        sums = np.empty(len(flat))
        for matrix in self.padded():
            sums[matrix.positions[matrix.filled]] = matrix.of(flat, 0).cumsum(axis=1)[matrix.filled]
        return sums

    def exclusive_cumsum(self, flat: Floats) -> Floats:
        """For each entry, the sum of the entries before it in its row."""
        sums = np.append(0, self.cumsum(flat))
        sums[self.offsets] = 0
        return sums[:-1]

    def argsort(self, keys: Floats) -> Ints:
        """The positions that put each row's finite keys in ascending order."""
        order = np.empty(len(keys), np.int64)
        for matrix in self.padded():
            ranked = matrix.of(keys, np.inf).argsort(axis=1) + matrix.positions[:, :1]
            order[matrix.positions[matrix.filled]] = ranked[matrix.filled]
        return order

    def sums_after(self, keys: Floats, weights: Floats) -> Floats:
        """For each entry, the total weight of those after it once its row is sorted by key."""
        if self.uniform and self.widest <= _NARROW:
            width, sums = self.widest, np.zeros(len(keys))
            for a, b in combinations(range(width), 2):
                rises = keys[a::width] <= keys[b::width]
                sums[a::width] += rises * weights[b::width]
                sums[b::width] += ~rises * weights[a::width]
            return sums
        order, sums = self.argsort(-keys), np.empty(len(keys))
        sums[order] = self.exclusive_cumsum(weights[order])
        return sums

    def run_boundaries(self, ordered: NDArray[Any]) -> Mask:
        """Which entries begin a row or a run of equal elements, and one more True for the end."""
        boundaries = np.ones(len(ordered) + 1, bool)
        np.not_equal(ordered[1:], ordered[:-1], out=boundaries[1:-1])
        boundaries[self.offsets] = True
        return boundaries

    def ascends(self, keys: NDArray[Any]) -> bool:
        """Whether each row's keys rise strictly."""
        rises = np.ones(len(keys) + 1, bool)
        np.greater(keys[1:], keys[:-1], out=rises[1:-1])
        rises[self.offsets] = True
        return bool(rises.all())

    def largest(self, weights: Floats, limit: int) -> tuple[RaggedRows, Ints]:
        """The `limit` heaviest entries of each row and all that tie with the last, in their order.

        The result is the shortened rows, and the positions of their entries.
        """
        least = np.zeros(len(self))
        for matrix in self.padded():
            if matrix.positions.shape[1] > limit:
                least[matrix.chosen] = np.sort(matrix.of(weights, 0), axis=1)[:, -limit]
        kept = (weights >= self.repeat(least)).nonzero()[0]
        return RaggedRows(kept.searchsorted(self.offsets)), kept

    def search(self, ascending: Floats, targets: Floats) -> Ints:
        """Binary search in every row at once. `targets` has a row of targets for each row.

        Gives the position of the first entry that reaches each target, or else of the row's last.
        No row may be empty.
        """
        low = self.offsets[:-1, None].repeat(targets.shape[1], axis=1)
        high = self.offsets[1:, None] - 1
        for _ in range((self.widest - 1).bit_length()):
            middle = (low + high) >> 1
            too_small = ascending[middle] < targets
            low = np.where(too_small, np.minimum(middle + 1, high), low)
            high = np.where(too_small, high, middle)
        return low

    def sum_duplicates(self, keys: NDArray[Any], weights: Floats) -> Floats:
        """The weights, with those of equal keys in a row added into one entry and the rest 0."""
        if self.widest <= 1:
            return weights
        if self.widest > _NARROW:
            return self._sum_duplicates_by_sorting(keys, weights)
        pooled = weights.copy()
        has_next = np.ones(len(keys), bool)
        has_next[self.offsets[1:] - 1] = False
        # `same_row[step][i]` tells whether entries i and i + step are in one row.
        same_row = {1: has_next[:-1]}
        for step in range(2, self.widest):
            same_row[step] = same_row[step - 1][1:] & has_next[:-step]
        # The longest step first: weight goes straight to a key's first entry, and stays there.
        for step in reversed(same_row):
            first = ((keys[step:] == keys[:-step]) & same_row[step]).nonzero()[0]
            pooled[first] += pooled[step:][first]
            pooled[step:][first] = 0
        return pooled

    def _sum_duplicates_by_sorting(self, keys: NDArray[Any], weights: Floats) -> Floats:
        if self.ascends(keys):
            return weights
        different, ranks = np.unique(keys, return_inverse=True)
        pairs = self.row_ids * len(different) + ranks
        order = pairs.argsort()
        starts = run_starts(pairs[order])
        pooled = np.zeros_like(weights)
        pooled[order[starts]] = np.add.reduceat(weights[order], starts)
        return pooled
