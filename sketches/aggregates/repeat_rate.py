"""REPEAT-RATE: the expected sum of each value's squared count (F2), by an AMS sketch.

It equals Σ f² + Σ p(1 - p), where f is a value's expected count and p an alternative's probability.
The second term is summed exactly, and the sketch estimates the first.

Guarantee: exact up to 4,096 different values. Past that it is within a share epsilon with
probability 1 - delta. That is proved, given a random hash: a row of the sketch is unbiased, with
variance at most 2 (Σ f²)² / width, so Chebyshev's inequality bounds its chance to miss, and the
median misses only if most rows do.

Invariant: the sketch's counters are linear in the expected counts, so a merge is their sum.

The sketch misses worst when two heavy values share a counter. The Misra-Gries counters know such
values well and give certain bounds, which replace the interval whenever they disprove it.

Source: the paper's Theorem 4, with the sketch of Alon, Matias and Szegedy in its bucketed form.
"""

import math
from functools import lru_cache
from typing import Self

import numpy as np

from ..kernels.arrays import Floats, dot
from ..kernels.hashing import scramble
from ..kernels.wire import ByteReader, ByteWriter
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
from ..table.block import Block, BlockLayout, State
from ..table.columns import Columns
from ..table.settings import Settings
from .top import MisraGries


class AmsSketch(Approximation):
    """Estimates Σ f² from a matrix of signed counters.

    Each value adds its expected count, with a hashed sign, to one hashed counter in each row. The
    estimate is the median of the rows' sums of squares.
    """

    def __init__(self, epsilon: float, delta: float, seed: int) -> None:
        self._epsilon, self._seed = epsilon, seed
        self._counters: Floats = np.broadcast_to(0.0, _dimensions(epsilon, delta))

    def sum_of_squares(self, heavy: MisraGries | None, variance: float) -> Floats:
        """The estimate of Σ f², and the low and high ends of its interval.

        `variance` is Σ p(1 - p). `heavy` is None where bytes of version 1 lacked it.
        """
        value = float(np.median([dot(row, row) for row in self._counters]))
        low, high = value / (1 + self._epsilon), value / (1 - self._epsilon)
        if heavy is None:
            return np.array([value, low, high])
        least, most = heavy.sum_of_squares()
        if high < least or low > most:  # The interval is disproved.
            value, low, high = min(value, most), least, most
        # Σ f² is at most COUNT², and at least both the heaviest value's f² and Σ p², which is
        # COUNT - Σ p(1 - p). The last keeps REPEAT-RATE from falling below COUNT.
        squared_probs = heavy.total - variance if heavy.total < math.inf else 0
        floor = max(heavy.seen.max(initial=0) ** 2, squared_probs)
        return np.clip([max(value, least), low, high], floor, max(floor, heavy.total**2))

    def absorb(self, exact: Frequencies) -> Self:
        rows, width = self._counters.shape
        counters = np.empty((rows, width))
        for row in range(rows):
            # Scale the top 32 bits of each hash to a slot in [0, 2 · width).
            slots = scramble(exact.values.ids, self._seed, stream=1 + row)
            slots >>= np.uint64(32)
            slots *= np.uint64(2 * width)
            slots >>= np.uint64(32)
            # The upper half of the slots stands for a negative sign.
            sums = np.bincount(slots.view(np.int64), exact.weights, 2 * width)
            counters[row] = self._counters[row] + sums[:width] - sums[width:]
        return self._with(_counters=counters)

    def merge(self, other: Self) -> Self:
        return self._with(_counters=self._counters + other._counters)

    def write(self, out: ByteWriter) -> None:
        used = self._counters != 0
        out.mask(used.ravel())
        out.array(self._counters[used])

    def read(self, source: ByteReader) -> Self:
        used = source.mask(self._counters.size).reshape(self._counters.shape)
        counters = np.zeros(used.shape)
        counters[used] = source.array(int(np.count_nonzero(used)))
        source.require(np.abs(counters).max() < 1e30, "counters in range")
        return self._with(_counters=counters)


@lru_cache(maxsize=64)
def _dimensions(epsilon: float, delta: float) -> tuple[int, int]:
    """The rows and width that keep the guarantee with the fewest counters. Part of the format."""

    def miss_of_median(rows: int, miss: float) -> float:
        majorities = range(rows // 2 + 1, rows + 1)
        return sum(math.comb(rows, n) * miss**n * (1 - miss) ** (rows - n) for n in majorities)

    # A row that misses once in eight is near the best trade of width against rows.
    rows = next((r for r in range(1, 200, 2) if miss_of_median(r, 1 / 8) <= delta), math.inf)
    check_counters(min(2 / delta, 16 * rows) / epsilon / epsilon, epsilon, delta)
    shapes = (1, math.ceil(2 / (epsilon**2 * delta))), (rows, math.ceil(16 / epsilon**2))
    rows, width = min(shapes, key=math.prod)
    return int(rows), width


class RepeatRate(Aggregate):
    """REPEAT-RATE. Its own block is Σ p(1 - p); Σ f² is from the frequencies or an AMS sketch."""

    name = "repeat-rate"
    layout = (BlockLayout.single(1),)
    charts = (Chart("repeat_rate", "Repeat rate", "sum of squared frequencies"),)

    def approximations(self) -> dict[str, Approximation]:
        ams = AmsSketch(self.settings.epsilon, self.settings.delta, self.settings.seed)
        return {self.name: ams, "top": MisraGries(self.settings.top)}

    def update(self, batch: GroupedItems) -> State:
        _, _, variances = batch.frequencies.columns
        return (Block.single(batch.frequencies.rows.sums(variances)),)

    def is_valid(self, state: State) -> bool:
        return in_range(*state[0].columns)

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        counts = data.frequencies.columns[0]
        # Each summary's Σ f², with the low and high ends of its interval, which are equal if exact.
        squares = np.array([data.frequencies.rows.sums(counts**2)] * 3)
        (variances,) = data.state[0].columns
        for row, named in data.approximate.items():
            squares[:, row] = named[self.name].sum_of_squares(named.get("top"), variances[row])
        return bounded("repeat_rate", *squares + variances)


class RepeatRateSketch(Sketch, tag=b"r"):
    """The expected sum of each value's squared count, also called F2 or the self-join size.

    It equals the count when no value repeats, and grows as a few values dominate. It is exact up to
    4,096 different values, and then within a share `epsilon` with probability 1 - `delta`.

    Args:
        epsilon: The relative error. Space grows as 1 / epsilon².
        delta: The probability, over seeds, of a larger error.
        seed: Selects the hash function. Only sketches with equal seeds merge.

    >>> from probstream.sketches import Items
    >>> sketch = RepeatRateSketch()
    >>> sketch.update(Items.from_dicts([{"car": 1.0}, {"car": 0.5}]))
    >>> sketch.estimate().value  # Half the worlds give 1², and half 2².
    2.5
    """

    _AGGREGATE, _SETTINGS = RepeatRate, ("epsilon", "delta", "seed")

    def __init__(self, epsilon: float = EPSILON, delta: float = DELTA, seed: int = 0) -> None:
        super().__init__(epsilon=epsilon, delta=delta, seed=seed)

    def estimate(self) -> Estimate:
        """The expected repeat rate, in an interval that holds with probability 1 - `delta`."""
        return self.estimate_from(self._fields())
