"""Add up columns by group, and by pairs of group and key. Every aggregate rests on this."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Ints, Mask, dot, run_starts
from .lazy import lazy
from .rows import Rows

_SAMPLE = 1024
_FEW_RUNS = 16
_DENSE = 4
"""A table with up to this many slots for each key is quicker than a sort."""
_LONG_GROUPS = 256
"""From this length on, adding one by one loses digits that adding in pairs keeps."""


class Groups:
    """Which of `count` groups each of some members belongs to. A group may have none."""

    def __init__(self, ids: Ints, count: int) -> None:
        self.ids, self.count = ids, count

    @staticmethod
    def one(members: int) -> Groups:
        return Groups(np.ndarray(members, np.int64, bytes(8), strides=(0,)), 1)

    @lazy
    def order(self) -> Ints | slice:
        """Brings each group's members together, in their present order."""
        if self.count == 1 or (self.ids[1:] >= self.ids[:-1]).all():
            return slice(None)
        return stable_order(self.ids, self.count)

    @lazy
    def rows(self) -> Rows:
        """The members of each group, once they are in `order`."""
        if self.count == 1:
            return Rows(np.array([0, len(self.ids)]))
        return Rows.of_lengths(np.bincount(self.ids, minlength=self.count))

    def sums(self, column: NDArray[Any]) -> Floats:
        if self.count == 1:
            return np.array([column.sum()], np.float64)
        if len(column) > _LONG_GROUPS * self.count:
            return self.rows.sums(column[self.order].astype(np.float64, copy=False))
        return np.bincount(self.ids, column, self.count).astype(np.float64, copy=False)

    def dots(self, a: Floats, b: Floats) -> Floats:
        if self.count == 1:
            return np.array([dot(a, b)])
        return np.bincount(self.ids, a * b, self.count).astype(np.float64, copy=False)

    def any(self, flags: Mask) -> Mask:
        found = np.zeros(self.count, bool)
        found[self.ids[flags]] = True
        return found

    def repeat(self, rows: Rows) -> Groups:
        """The groups of the entries, where each member is one of these rows."""
        if self.count == 1:
            return Groups.one(rows.offsets[-1])
        return Groups(rows.repeat(self.ids), self.count)

    spread = property(lambda self: self.repeat)  # Old name.

    def among(self, members: Ints | Mask) -> Groups:
        return Groups(self.ids[members], self.count)

    def members(self, wanted: Mask) -> tuple[Rows, Ints]:
        """The members of the wanted groups, as rows in which the other groups are empty."""
        positions = self.rows.take(wanted.nonzero()[0])[1]
        if len(positions) and not isinstance(self.order, slice):
            positions = self.order[positions]
        return Rows.of_lengths(self.rows.lengths * wanted), positions

    def sums_by_key(
        self, keys: NDArray[Any], columns: Sequence[Floats]
    ) -> tuple[Rows, NDArray[Any], list[Floats]]:
        """Each group's different keys, ascending, and each column's sum for them.

        The first column holds weights, and keys of no weight are left out.
        """
        keys = _whole(keys)
        if self.count == 1 or not len(keys):
            found, sums = group_sums(keys, *columns)
            return Rows(np.arange(self.count + 1) * len(found)), found, sums
        least = keys.min()
        width = int(keys.max()) - int(least) + 1
        if keys.dtype.kind == "i" and width * self.count < 2**62:
            slots = self.ids * width
            slots += keys - least if least else keys
            found, sums = group_sums(slots, *columns)
            firsts = np.arange(self.count + 1) * width
            rows = Rows(found.searchsorted(firsts))
            return rows, found - rows.repeat(firsts[:-1] - least), sums
        order = self.rows.argsort(keys[self.order])
        order = order if isinstance(self.order, slice) else self.order[order]
        ordered = keys[order]
        fresh = np.ones(len(keys) + 1, bool)
        np.not_equal(ordered[1:], ordered[:-1], out=fresh[1:-1])
        fresh[self.rows.offsets] = True
        starts, sums = _weighty(*_add_runs(fresh[:-1].nonzero()[0], order, columns))
        return Rows(starts.searchsorted(self.rows.offsets)), ordered[starts], sums


def stable_order(keys: Ints, bound: int) -> Ints:
    """Of whole numbers from 0 to below `bound`. Both ways beat numpy's several times."""
    if bound <= 1 << 16:
        return keys.astype(np.uint16).argsort(kind="stable")
    bits = len(keys).bit_length()
    if bound.bit_length() + bits > 63:
        return keys.argsort(kind="stable")
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def number(keys: Ints, bound: int) -> tuple[Ints, Groups]:
    """The different keys, ascending, and the groups that they make. Keys are as above."""
    if bound > _DENSE * len(keys) + _SAMPLE:
        different, ids = np.unique(keys, return_inverse=True)
        return different, Groups(ids, len(different))
    used = np.zeros(bound, bool)
    used[keys] = True
    different = used.nonzero()[0]
    ids = keys if len(different) == bound else (used.cumsum() - 1).take(keys)
    return different, Groups(ids, len(different))


def group_positions(keys: NDArray[Any], *columns: Floats) -> tuple[Ints, list[Floats]]:
    """One position of each different key, in the keys' order, and each column's sum there."""
    # Merged tables are a few ascending runs, which a stable sort joins in one pass.
    in_runs = np.count_nonzero(keys[1:] < keys[:-1]) < _FEW_RUNS
    order = keys.argsort(kind="stable" if in_runs else None)
    starts, sums = _add_runs(run_starts(keys[order]), order, columns)
    return order[starts], sums


def group_sums(keys: NDArray[Any], *columns: Floats) -> tuple[NDArray[Any], list[Floats]]:
    """As `Groups.sums_by_key`, for one group."""
    if keys.dtype.kind != "i" or not len(keys):
        positions, sums = _weighty(*group_positions(keys, *columns))
        return keys[positions], sums
    least = int(keys.min())
    least = 0 if 0 <= least < _SAMPLE else least
    slots = keys - least if least else keys
    places, sample = len(keys) // 2, slots[:: len(keys) // _SAMPLE + 1]
    if (bound := int(slots.max()) + 1) <= _DENSE * len(keys):
        found, sums = _count(slots, bound, columns)
    elif 4 * np.count_nonzero(sample < places) > len(sample):
        # Counts and ranks crowd at the low end, and need no sort there.
        found, sums = _count(np.minimum(slots, places), places, columns)
        high = (slots >= places).nonzero()[0]
        others, rest = _sort(slots[high], bound, [column[high] for column in columns])
        found = np.concatenate((found, others))
        sums = [np.concatenate(both) for both in zip(sums, rest, strict=True)]
    else:
        found, sums = _sort(slots, bound, columns)
    return found + least if least else found, sums


def _whole(keys: NDArray[Any]) -> NDArray[Any]:
    """Class numbers may have become doubles on the way, and are quicker to group as they were."""
    if keys.dtype.kind == "f" and len(keys) and keys[0].is_integer() and keys[-1].is_integer():
        whole = keys.clip(-(2**53), 2**53).astype(np.int64)
        if (whole == keys).all():
            return whole
    return keys


def _count(slots: Ints, places: int, columns: Sequence[Floats]) -> tuple[Ints, list[Floats]]:
    weights: Any = np.bincount(slots, columns[0])[:places]
    used = (weights > 0).nonzero()[0]
    others: list[Any] = [np.bincount(slots, column).take(used) for column in columns[1:]]
    return used, [weights.take(used), *others]


def _sort(slots: Ints, bound: int, columns: Sequence[Floats]) -> tuple[Ints, list[Floats]]:
    order = stable_order(slots, bound)
    ordered = slots[order]
    starts, sums = _weighty(*_add_runs(run_starts(ordered), order, columns))
    return ordered[starts], sums


def _add_runs(starts: Ints, order: Ints, columns: Sequence[Floats]) -> tuple[Ints, list[Floats]]:
    if len(starts) == len(order):
        return starts, [column.take(order) for column in columns]
    # Runs are short, and `reduceat` pays for each.
    runs = np.zeros(len(order), np.int64)
    runs[starts[1:]] = 1
    runs.cumsum(out=runs)
    sums: list[Any] = [np.bincount(runs, column.take(order)) for column in columns]
    return starts, sums


def _weighty(places: Ints, sums: list[Floats]) -> tuple[Ints, list[Floats]]:
    used = sums[0] > 0
    return (places, sums) if used.all() else (places[used], [column[used] for column in sums])
