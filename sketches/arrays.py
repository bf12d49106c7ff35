"""Array types, and the grouping kernel that every sketch of values rests on."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Hashes = NDArray[np.uint64]
Mask = NDArray[np.bool_]

NO_FLOATS: Floats = np.empty(0)

_DENSE_SLOTS_PER_KEY = 4


def dot(a: Floats, b: Floats) -> float:
    # On long vectors BLAS wakes threads, which would spin against the pipeline's own workers.
    return float(a.dot(b) if len(a) <= 8192 else np.einsum("i,i", a, b))


def run_starts(ordered: NDArray[Any]) -> Ints:
    """Where each run of equal elements begins."""
    fresh = np.empty(len(ordered), bool)
    fresh[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=fresh[1:])
    return fresh.nonzero()[0]


def group_positions(keys: NDArray[Any], *columns: Floats) -> tuple[Ints, list[Floats]]:
    """One position of each different key, in the keys' order, and each column's sum there."""
    order = keys.argsort()
    starts = run_starts(keys[order])
    if len(starts) == len(keys):
        return order, [column[order] for column in columns]
    return order[starts], [np.add.reduceat(column[order], starts) for column in columns]


def group_sums(keys: NDArray[Any], *columns: Floats) -> tuple[NDArray[Any], list[Floats]]:
    """The different keys, ascending, and each column's sum for them.

    The first column holds weights, and keys of no weight are left out.
    """
    if keys.dtype.kind == "i" and len(keys) > 1024:
        least = int(keys.min())
        if int(keys.max()) - least < _DENSE_SLOTS_PER_KEY * len(keys):
            # Class numbers, counts and dictionary codes need no sort.
            least = 0 if 0 <= least < len(keys) else least
            slots = keys - least if least else keys
            sums: list[Any] = [np.bincount(slots, column) for column in columns]
            used = (sums[0] > 0).nonzero()[0]
            return used + least, [column[used] for column in sums]
    positions, sums = group_positions(keys, *columns)
    used = sums[0] > 0
    if used.all():
        return keys[positions], sums
    return keys[positions[used]], [column[used] for column in sums]
