"""REPEAT-RATE = Σ f² + Σ p(1 - p), for the expected counts f (the paper's Theorem 4).

The second term is exact. The first comes from the sketch of Alon, Matias and Szegedy in its
bucketed form: each value adds its weight, with a hashed sign, to one hashed counter of each row.
A row's sum of squares is unbiased, with variance at most 2 (Σ f²)² / width. Chebyshev's inequality
bounds a row's chance of missing by epsilon, and the median misses only if most rows do. That is a
proof, given a random hash.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from ..items.frequencies import Frequencies
from ..kernels.arrays import Floats, dot
from ..kernels.hashing import scramble
from ..kernels.wire import Reader, Writer
from ..limits import DELTA, EPSILON, check_accuracy
from ..sketch import Estimate
from ..tiered import TieredSketch


class RepeatRateSketch(TieredSketch):
    """The sum of each value's squared count, within `epsilon` with probability 1 - `delta`."""

    _SETTINGS: ClassVar = {"epsilon": "d", "delta": "d", "seed": "Q"}

    def __init__(self, epsilon: float = EPSILON, delta: float = DELTA, seed: int = 0) -> None:
        check_accuracy(epsilon, delta, seed)
        self.epsilon, self.delta, self.seed = epsilon, delta, seed
        self._counters: Floats = np.broadcast_to(0.0, _dimensions(epsilon, delta))
        self._variance = 0.0

    def estimate(self) -> Estimate:
        if self._exact is not None:
            weights = self._exact.weights
            return Estimate.exact(dot(weights, weights) + self._exact.variance)
        squares = float(np.median([dot(row, row) for row in self._counters]))
        bounds = squares, squares / (1 + self.epsilon), squares / (1 - self.epsilon)
        return Estimate(*(bound + self._variance for bound in bounds))

    def _absorb(self, table: Frequencies) -> None:
        rows, width = self._counters.shape
        counters = np.empty((rows, width))
        for row in range(rows):
            slots = scramble(table.values.ids, self.seed, stream=1 + row)
            slots >>= np.uint64(32)
            slots *= np.uint64(2 * width)
            slots >>= np.uint64(32)
            # The upper half of the slots stands for a negative sign.
            sums = np.bincount(slots.view(np.int64), table.weights, 2 * width)
            counters[row] = self._counters[row] + sums[:width] - sums[width:]
        self._counters = counters
        self._variance += table.variance

    def _merge_approximate(self, other: Self) -> None:
        self._counters = self._counters + other._counters
        self._variance += other._variance

    def _write_approximate(self, out: Writer) -> None:
        out.array(np.array([self._variance]))
        used = self._counters != 0
        out.mask(used.ravel())
        out.array(self._counters[used])

    def _read_approximate(self, source: Reader) -> None:
        self._variance = float(source.weights(1)[0])
        used = source.mask(self._counters.size).reshape(self._counters.shape)
        self._counters = np.zeros(used.shape)
        self._counters[used] = source.array(int(np.count_nonzero(used)))
        source.require(np.abs(self._counters).max() < 1e30, "counters in range")


@lru_cache(maxsize=64)
def _dimensions(epsilon: float, delta: float) -> tuple[int, int]:
    """The rows and width that keep the guarantee with the fewest counters; part of the format."""

    def miss_of_median(rows: int, miss: float) -> float:
        most = range(rows // 2 + 1, rows + 1)
        return sum(math.comb(rows, n) * miss**n * (1 - miss) ** (rows - n) for n in most)

    # A row that misses once in eight is near the best trade of width against rows.
    rows = next(r for r in range(1, 200, 2) if miss_of_median(r, 1 / 8) <= delta)
    plans = (1, math.ceil(2 / (epsilon**2 * delta))), (rows, math.ceil(16 / epsilon**2))
    return min(plans, key=math.prod)
