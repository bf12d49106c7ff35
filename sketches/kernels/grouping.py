"""GROUP BY for numpy: sums of columns by group, and by pairs of group and key."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Ints, Mask, dot, run_starts
from .lazy import lazy
from .rows import RaggedRows

_SAMPLE = 1024
"""How many keys are sampled to choose a method. A dense table of this size is always cheap."""
_FEW_RUNS = 16
_DENSE = 4
"""A dense table with up to this many slots for each key is faster than a sort."""
_LONG_GROUPS = 256
"""For groups this long, sequential sums lose digits that pairwise sums keep."""

Sums = tuple[Ints, list[Floats]]
"""Some keys or positions, and for each column its sum at each of them."""


class Groups:
    """An assignment of members to `count` groups: member `i` is in group `ids[i]`.

    The members are items, tuples or the rows of a table. A group may be empty.

    >>> Groups(np.array([1, 0, 1]), 3).sums(np.array([1.0, 2.0, 4.0])).tolist()
    [2.0, 5.0, 0.0]
    """

    def __init__(self, ids: Ints, count: int) -> None:
        self.ids, self.count = ids, count

    @staticmethod
    def one(members: int) -> Groups:
        """That many members in a single group. The ids take no memory."""
        return Groups(np.ndarray(members, np.int64, bytes(8), strides=(0,)), 1)

    @lazy
    def order(self) -> Ints | slice:
        """The index that sorts the members by group, stably; a slice if they are sorted."""
        if self.count == 1 or (self.ids[1:] >= self.ids[:-1]).all():
            return slice(None)
        return stable_order(self.ids, self.count)

    @lazy
    def rows(self) -> RaggedRows:
        """The groups as rows of the members, once the members are in `order`."""
        if self.count == 1:
            return RaggedRows(np.array([0, len(self.ids)]))
        return RaggedRows.of_lengths(np.bincount(self.ids, minlength=self.count))

    def sums(self, column: NDArray[Any]) -> Floats:
        """The sum of the column over each group's members."""
        if self.count == 1:
            return np.array([column.sum()], np.float64)
        if len(column) > _LONG_GROUPS * self.count:
            return self.rows.sums(column[self.order].astype(np.float64, copy=False))
        return np.bincount(self.ids, column, self.count).astype(np.float64, copy=False)

    def dots(self, a: Floats, b: Floats) -> Floats:
        """The sum of `a * b` over each group's members."""
        if self.count == 1:
            return np.array([dot(a, b)])
        return np.bincount(self.ids, a * b, self.count).astype(np.float64, copy=False)

    def any(self, flags: Mask) -> Mask:
        """Which groups have a member whose flag is set."""
        found = np.zeros(self.count, bool)
        found[self.ids[flags]] = True
        return found

    def repeat(self, rows: RaggedRows) -> Groups:
        """The grouping of the entries of `rows`, whose rows are this grouping's members."""
        if self.count == 1:
            return Groups.one(rows.offsets[-1])
        return Groups(rows.repeat(self.ids), self.count)

    def among(self, members: Ints | Mask) -> Groups:
        """The same groups with only those members."""
        return Groups(self.ids[members], self.count)

    def members(self, wanted: Mask) -> tuple[RaggedRows, Ints]:
        """The members of the `wanted` groups: rows, empty for other groups, and positions."""
        positions = self.rows.take(wanted.nonzero()[0])[1]
        if len(positions) and not isinstance(self.order, slice):
            positions = self.order[positions]
        return RaggedRows.of_lengths(self.rows.lengths * wanted), positions

    def sums_by_key(
        self, keys: NDArray[Any], columns: Sequence[Floats]
    ) -> tuple[RaggedRows, NDArray[Any], list[Floats]]:
        """Sum the columns by group and key: a row for each group, its keys ascending, the sums.

        The first column holds weights, and a key whose weight is 0 is left out.
        """
        keys = _as_integers(keys)
        if self.count == 1 or not len(keys):
            found, sums = group_sums(keys, *columns)
            return RaggedRows(np.arange(self.count + 1) * len(found)), found, sums
        least = keys.min()
        width = int(keys.max()) - int(least) + 1
        if keys.dtype.kind == "i" and width * self.count < 2**62:
            # Pack each pair of group and key into one integer, sum by that, and unpack.
            slots = self.ids * width
            slots += keys - least if least else keys
            found, sums = group_sums(slots, *columns)
            firsts = np.arange(self.count + 1) * width
            rows = RaggedRows(found.searchsorted(firsts))
            return rows, found - rows.repeat(firsts[:-1] - least), sums
        # Sort by group and then by key, and sum each run.
        order = self.rows.argsort(keys[self.order])
        order = order if isinstance(self.order, slice) else self.order[order]
        ordered = keys[order]
        starts = self.rows.run_boundaries(ordered)[:-1].nonzero()[0]
        starts, sums = _drop_weightless(*_sum_runs(starts, order, columns))
        return RaggedRows(starts.searchsorted(self.rows.offsets)), ordered[starts], sums


def stable_order(keys: Ints, bound: int) -> Ints:
    """A stable argsort of integers in [0, `bound`), several times faster than numpy's."""
    if bound <= 1 << 16:
        return keys.astype(np.uint16).argsort(kind="stable")
    bits = len(keys).bit_length()
    if bound.bit_length() + bits > 63:
        return keys.argsort(kind="stable")
    # With its position in the low bits, each key is unique and any sort is stable.
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def factorize(keys: Ints, bound: int) -> tuple[Ints, Groups]:
    """The different keys, ascending, and the grouping by key. Keys are integers in [0, `bound`)."""
    if bound > _DENSE * len(keys) + _SAMPLE:
        uniques, ids = np.unique(keys, return_inverse=True)
        return uniques, Groups(ids, len(uniques))
    used = np.zeros(bound, bool)
    used[keys] = True
    uniques = used.nonzero()[0]
    ids = keys if len(uniques) == bound else (used.cumsum() - 1).take(keys)
    return uniques, Groups(ids, len(uniques))


def group_positions(keys: NDArray[Any], *columns: Floats) -> Sums:
    """One position of each different key, by ascending key, and each column's sum by key."""
    # Merged tables are a few ascending runs, which a stable sort joins in one pass.
    in_runs = np.count_nonzero(keys[1:] < keys[:-1]) < _FEW_RUNS
    order = keys.argsort(kind="stable" if in_runs else None)
    starts, sums = _sum_runs(run_starts(keys[order]), order, columns)
    return order[starts], sums


def group_sums(keys: NDArray[Any], *columns: Floats) -> tuple[NDArray[Any], list[Floats]]:
    """The different keys, ascending, and each column's sum by key.

    The first column holds weights, and a key whose weight is 0 is left out.
    """
    if keys.dtype.kind != "i" or not len(keys):
        positions, sums = _drop_weightless(*group_positions(keys, *columns))
        return keys[positions], sums
    least = int(keys.min())
    least = 0 if 0 <= least < _SAMPLE else least
    slots = keys - least if least else keys
    table_size, sample = len(keys) // 2, slots[:: len(keys) // _SAMPLE + 1]
    if (bound := int(slots.max()) + 1) <= _DENSE * len(keys):
        found, sums = _sum_by_counting(slots, bound, columns)
    elif 4 * np.count_nonzero(sample < table_size) > len(sample):
        # Most keys are small, as counts and ranks are: count those, and sort only the rest.
        found, sums = _sum_by_counting(np.minimum(slots, table_size), table_size, columns)
        high = (slots >= table_size).nonzero()[0]
        others, rest = _sum_by_sorting(slots[high], bound, [column[high] for column in columns])
        found = np.concatenate((found, others))
        sums = [np.concatenate(both) for both in zip(sums, rest, strict=True)]
    else:
        found, sums = _sum_by_sorting(slots, bound, columns)
    return found + least if least else found, sums


def _as_integers(keys: NDArray[Any]) -> NDArray[Any]:
    """The keys as integers if all are whole numbers, because integers are faster to group."""
    if keys.dtype.kind == "f" and len(keys) and keys[0].is_integer() and keys[-1].is_integer():
        whole = keys.clip(-(2**53), 2**53).astype(np.int64)
        if (whole == keys).all():
            return whole
    return keys


def _sum_by_counting(slots: Ints, table_size: int, columns: Sequence[Floats]) -> Sums:
    """`group_sums` by a dense table, for the slots below `table_size`."""
    weights: Any = np.bincount(slots, columns[0])[:table_size]
    used = (weights > 0).nonzero()[0]
    others: list[Any] = [np.bincount(slots, column).take(used) for column in columns[1:]]
    return used, [weights.take(used), *others]


def _sum_by_sorting(slots: Ints, bound: int, columns: Sequence[Floats]) -> Sums:
    """`group_sums` by a sort, for slots in [0, `bound`)."""
    order = stable_order(slots, bound)
    ordered = slots[order]
    starts, sums = _drop_weightless(*_sum_runs(run_starts(ordered), order, columns))
    return ordered[starts], sums


def _sum_runs(starts: Ints, order: Ints, columns: Sequence[Floats]) -> Sums:
    """The `starts`, and each column's sum over the runs that begin there once it is in `order`."""
    if len(starts) == len(order):
        return starts, [column.take(order) for column in columns]
    # Runs are short, and `reduceat` has a cost for each run that `bincount` has not.
    runs = np.zeros(len(order), np.int64)
    runs[starts[1:]] = 1
    runs.cumsum(out=runs)
    sums: list[Any] = [np.bincount(runs, column.take(order)) for column in columns]
    return starts, sums


def _drop_weightless(positions: Ints, sums: list[Floats]) -> Sums:
    """The positions and sums, without those whose first sum is 0."""
    used = sums[0] > 0
    return (positions, sums) if used.all() else (positions[used], [one[used] for one in sums])
