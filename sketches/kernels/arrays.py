"""Array types, and the grouping kernel that every sketch of values rests on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Hashes = NDArray[np.uint64]
Mask = NDArray[np.bool_]

NO_FLOATS: Floats = np.empty(0)

_SAMPLE = 1024


def dot(a: Floats, b: Floats) -> float:
    # On long vectors BLAS wakes threads, which would spin against the pipeline's own workers.
    return float(a.dot(b) if len(a) <= 8192 else np.einsum("i,i", a, b))


def run_starts(ordered: NDArray[Any]) -> Ints:
    """Where each run of equal elements begins."""
    fresh = np.empty(len(ordered), bool)
    fresh[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=fresh[1:])
    return fresh.nonzero()[0]


def group_positions(
    keys: NDArray[Any], *columns: Floats, in_runs: bool = False
) -> tuple[Ints, list[Floats]]:
    """One position of each different key, in the keys' order, and each column's sum there.

    `in_runs` says that the keys are a few ascending runs, which a stable sort merges in one pass.
    """
    order = keys.argsort(kind="stable" if in_runs else None)
    starts = run_starts(keys[order])
    if len(starts) == len(keys):
        return order, [column[order] for column in columns]
    return order[starts], [np.add.reduceat(column[order], starts) for column in columns]


def group_sums(keys: NDArray[Any], *columns: Floats) -> tuple[NDArray[Any], list[Floats]]:
    """The different keys, ascending, and each column's sum for them.

    The first column holds weights, and keys of no weight are left out.
    """
    if keys.dtype.kind == "i" and len(keys) > _SAMPLE:
        # Class numbers, counts and dictionary codes crowd at the low end, and need no sort there.
        least = int(keys.min())
        least = 0 if 0 <= least < _SAMPLE else least
        slots = keys - least if least else keys
        places, sample = len(keys) // 2, slots[:: len(keys) // _SAMPLE]
        if 4 * np.count_nonzero(sample < places) > len(sample):
            found, sums = _count(slots, places, columns)
            return found + least, sums
    return _sort(keys, columns)


def _count(slots: Ints, places: int, columns: Sequence[Floats]) -> tuple[Ints, list[Floats]]:
    """By a table for the slots below `places`, and by sorting for the rest."""
    high = (slots >= places).nonzero()[0]
    low = np.minimum(slots, places) if len(high) else slots
    tables: list[Any] = [np.bincount(low, column)[:places] for column in columns]
    used = (tables[0] > 0).nonzero()[0]
    others, rest = _sort(slots[high], [column[high] for column in columns])
    sums = [np.concatenate((table[used], more)) for table, more in zip(tables, rest, strict=True)]
    return np.concatenate((used, others)), sums


def _sort(keys: NDArray[Any], columns: Sequence[Floats]) -> tuple[NDArray[Any], list[Floats]]:
    positions, sums = group_positions(keys, *columns)
    used = sums[0] > 0
    if used.all():
        return keys[positions], sums
    return keys[positions[used]], [column[used] for column in sums]
