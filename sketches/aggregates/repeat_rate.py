"""REPEAT-RATE = Σ f² + Σ p(1 - p), for the expected counts f (the paper's Theorem 4).

The second term is exact. The first comes from the sketch of Alon, Matias and Szegedy in its
bucketed form: each value adds its weight, with a hashed sign, to one hashed counter of each row.
A row's sum of squares is unbiased, with variance at most 2 (Σ f²)² / width. Chebyshev's inequality
bounds a row's chance of missing by epsilon, and the median misses only if most rows do. That is a
proof, given a random hash.

It misses worst when two heavy values meet in one counter. The counters of the top values know
those well and give certain bounds, which take over whenever they disprove the interval.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Self

import numpy as np

from ..kernels.arrays import Floats, dot
from ..kernels.hashing import scramble
from ..kernels.wire import Reader, Writer
from ..limits import DELTA, EPSILON, check_counters
from ..sketch import Estimate, Sketch
from ..table.aggregate import (
    Aggregate,
    Approximation,
    Chart,
    EstimateInput,
    Frequencies,
    GroupedItems,
    bounded,
    in_range,
)
from ..table.block import Block, Layout, State
from ..table.columns import Columns
from ..table.settings import Settings
from .top import MisraGries


class AmsSketch(Approximation):
    def __init__(self, epsilon: float, delta: float, seed: int) -> None:
        self._epsilon, self._seed = epsilon, seed
        self._counters: Floats = np.broadcast_to(0.0, _dimensions(epsilon, delta))

    def squares(self, heavy: MisraGries | None, variance: float) -> Floats:
        """The estimate of Σ f², and the low and high ends of its interval.

        `variance` is Σ p(1 - p). `heavy` is None where bytes of version 1 lacked it.
        """
        value = float(np.median([dot(row, row) for row in self._counters]))
        low, high = value / (1 + self._epsilon), value / (1 - self._epsilon)
        if heavy is None:
            return np.array([value, low, high])
        least, most = heavy.squares()
        if high < least or low > most:
            value, low, high = min(value, most), least, most
        # Σ f² is at most COUNT², and at least both the heaviest value's f² and Σ p², which is
        # COUNT - Σ p(1 - p). The last keeps REPEAT-RATE from falling below COUNT.
        squared_probs = heavy.total - variance if heavy.total < math.inf else 0
        floor = max(heavy.columns[1].max(initial=0) ** 2, squared_probs)
        return np.clip([max(value, least), low, high], floor, max(floor, heavy.total**2))

    def absorb(self, table: Frequencies) -> Self:
        rows, width = self._counters.shape
        counters = np.empty((rows, width))
        for row in range(rows):
            slots = scramble(table.values.ids, self._seed, stream=1 + row)
            slots >>= np.uint64(32)
            slots *= np.uint64(2 * width)
            slots >>= np.uint64(32)
            # The upper half of the slots stands for a negative sign.
            sums = np.bincount(slots.view(np.int64), table.weights, 2 * width)
            counters[row] = self._counters[row] + sums[:width] - sums[width:]
        return self._with(_counters=counters)

    def merge(self, other: Self) -> Self:
        return self._with(_counters=self._counters + other._counters)

    def write(self, out: Writer) -> None:
        used = self._counters != 0
        out.mask(used.ravel())
        out.array(self._counters[used])

    def read(self, source: Reader) -> Self:
        used = source.mask(self._counters.size).reshape(self._counters.shape)
        counters = np.zeros(used.shape)
        counters[used] = source.array(int(np.count_nonzero(used)))
        source.require(np.abs(counters).max() < 1e30, "counters in range")
        return self._with(_counters=counters)


@lru_cache(maxsize=64)
def _dimensions(epsilon: float, delta: float) -> tuple[int, int]:
    """The rows and width that keep the guarantee with the fewest counters; part of the format."""

    def miss_of_median(rows: int, miss: float) -> float:
        most = range(rows // 2 + 1, rows + 1)
        return sum(math.comb(rows, n) * miss**n * (1 - miss) ** (rows - n) for n in most)

    # A row that misses once in eight is near the best trade of width against rows.
    rows = next((r for r in range(1, 200, 2) if miss_of_median(r, 1 / 8) <= delta), math.inf)
    check_counters(min(2 / delta, 16 * rows) / epsilon / epsilon, epsilon, delta)
    plans = (1, math.ceil(2 / (epsilon**2 * delta))), (rows, math.ceil(16 / epsilon**2))
    rows, width = min(plans, key=math.prod)
    return int(rows), width


class RepeatRate(Aggregate):
    """Its own state is Σ p(1 - p)."""

    name = "repeat-rate"
    layout = (Layout.single(1),)
    charts = (Chart("repeat_rate", "Repeat rate", "sum of squared frequencies"),)

    def approximations(self) -> dict[str, Approximation]:
        chosen = self.settings
        projections = AmsSketch(chosen.epsilon, chosen.delta, chosen.seed)
        return {self.name: projections, "top": MisraGries(chosen.top)}

    def update(self, batch: GroupedItems) -> State:
        return (Block.single(batch.frequencies.rows.sums(batch.frequencies.columns[2])),)

    def is_valid(self, state: State) -> bool:
        return in_range(*state[0].columns)

    def estimate(self, held: EstimateInput, asked: Settings) -> Columns:
        found = np.array([held.frequencies.rows.sums(held.frequencies.columns[0] ** 2)] * 3)
        (variances,) = held.state[0].columns
        for row, large in held.approximate.items():
            found[:, row] = large[self.name].squares(large.get("top"), variances[row])
        return bounded("repeat_rate", *found + variances)


class RepeatRateSketch(Sketch, tag=b"r"):
    """The sum of each value's squared count, within `epsilon` with probability 1 - `delta`."""

    _AGGREGATE, _SETTINGS = RepeatRate, ("epsilon", "delta", "seed")

    def __init__(self, epsilon: float = EPSILON, delta: float = DELTA, seed: int = 0) -> None:
        super().__init__(epsilon=epsilon, delta=delta, seed=seed)

    def estimate(self) -> Estimate:
        return self.estimate_from(self._fields())
