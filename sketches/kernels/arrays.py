"""Array types, and the smallest routines."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Hashes = NDArray[np.uint64]
Mask = NDArray[np.bool_]

NO_FLOATS: Floats = np.empty(0)


def dot(a: Floats, b: Floats) -> float:
    # On long vectors BLAS wakes threads, which would spin against the pipeline's own workers.
    return float(a.dot(b) if len(a) <= 8192 else np.einsum("i,i", a, b))


def run_starts(ordered: NDArray[Any]) -> Ints:
    """Where each run of equal elements begins."""
    fresh = np.empty(len(ordered), bool)
    fresh[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=fresh[1:])
    return fresh.nonzero()[0]
