"""DISTINCT = Σ (1 - exp(-hazard)) over values, by a KMV over rounded hashes.

A hash is read as a number in (0, 1) and rounded down to one of `_resolution` cells between each
two powers of 2. A cell adds up the hazards of its values, so 1 - exp(-hazard) is the probability
that a sampled world would fill it. The smallest cells are kept until those probabilities add up
to `_sample`. That is the paper's sampling estimator with the sampling averaged out: no random
number is drawn, so order and splitting do not change the answer.

The interval is derived, not proved: it takes the hash to be random and the error to be normal.
docs/model.md has the derivation.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import Self

import numpy as np

from ..kernels.arrays import NO_FLOATS, Floats, Ints
from ..kernels.grouping import group_positions
from ..kernels.hashing import scramble
from ..kernels.wire import Reader, Writer
from ..limits import DELTA, EPSILON, check_counters
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Approximation, Chart, EstimateInput, Frequencies, bounded
from ..table.columns import Columns
from ..table.settings import Settings

_OCTAVES = 54
"""A hash h in [0, 2^53) is read as (h + 1) / 2^53, whose binary exponent has this many values."""
_NO_CELLS: Ints = np.empty(0, np.int64)


class WeightedKmv(Approximation):
    def __init__(self, epsilon: float, delta: float, seed: int) -> None:
        check_counters(2 / epsilon / epsilon / delta, epsilon, delta)
        self._epsilon, self._seed = epsilon, seed
        # Stored cells depend on these two, so they belong to the byte format.
        self._sample = max(64, math.ceil(2 * (NormalDist().inv_cdf(delta / 2) / epsilon) ** 2))
        self._resolution = math.ceil(max(self._sample / 2, 1 / (5 * delta * epsilon**2)))
        self._cut = (
            _OCTAVES * self._resolution
        )  # WeightedKmv from here on are dropped. It only falls.
        self._cells, self._hazards = _NO_CELLS, NO_FLOATS
        self._count = 0.0

    def estimate(self) -> Floats:
        """The estimate of DISTINCT, and the low and high ends of its interval."""
        occupancy = -float(np.expm1(-self._hazards).sum())
        interval = self._solve(occupancy) / np.array([1, 1 + self._epsilon, 1 - self._epsilon])
        # Each occupied cell takes a value of its own, and each value takes an item of its own.
        return interval.clip(occupancy, self._count)

    def absorb(self, table: Frequencies) -> Self:
        ranks = (scramble(table.values.ids, self._seed, stream=0) >> np.uint64(11)) + np.uint64(1)
        # Most values are plainly above the cut, even with a cell to spare for rounding.
        octave, step = divmod(self._cut + 1, self._resolution)
        beyond = ((self._resolution + step) << octave) // self._resolution + 1
        near = (ranks < np.uint64(beyond)).nonzero()[0]
        mantissas, exponents = np.frexp(ranks[near].astype(np.float64))
        steps = ((2 * mantissas - 1) * self._resolution).astype(np.int64)
        cells = (exponents.astype(np.int64) - 1) * self._resolution + steps
        order = cells.argsort()
        total = float(table.weights.sum())
        return self._adding(cells[order], table.hazards[near[order]], total, self._cut)

    def merge(self, other: Self) -> Self:
        return self._adding(other._cells, other._hazards, other._count, min(self._cut, other._cut))

    def _adding(self, cells: Ints, hazards: Floats, count: float, cut: int) -> Self:
        cells = np.concatenate([self._cells, cells])
        hazards = np.concatenate([self._hazards, hazards])
        positions, (hazards,) = group_positions(cells, hazards)
        cells = cells[positions]
        under = cells.searchsorted(cut)
        cells, hazards = cells[:under], hazards[:under]
        # The slack keeps the order of additions from deciding a tie.
        last = int((-np.expm1(-hazards)).cumsum().searchsorted(self._sample - 1e-6))
        if last < len(cells):
            cut = int(cells[last]) + 1
        cells, hazards = cells[: last + 1], hazards[: last + 1]
        return self._with(_cells=cells, _hazards=hazards, _cut=cut, _count=self._count + count)

    def _solve(self, occupancy: float) -> float:
        """The D at which the cells under the cut are expected to be this full."""
        octaves = np.arange(_OCTAVES - 1)
        widths = 2.0 ** (octaves - 53) / self._resolution
        cells = np.clip(self._cut - octaves * self._resolution, 0, self._resolution)
        # The curve is concave, so Newton's method climbs to the root from 0 and never overshoots.
        value = 0.0
        for _ in range(200):
            shortfall = occupancy + float(cells @ np.expm1(-value * widths))
            slope = float(cells @ (widths * np.exp(-value * widths)))
            if shortfall <= 1e-14 * occupancy or not slope:
                break
            value += shortfall / slope
        return value

    def write(self, out: Writer) -> None:
        first = int(self._cells[0]) if len(self._cells) else self._cut
        out.fields("QQ", first, self._cut)
        out.array(np.array([self._count]))
        held = np.zeros(self._cut - first, bool)
        held[self._cells - first] = True
        out.mask(held)
        out.array(self._hazards)

    def read(self, source: Reader) -> Self:
        first, cut = source.fields("QQ")
        source.require(first <= cut <= self._cut, "a cut among the cells")
        count = float(source.weights(1)[0])
        cells = source.mask(cut - first).nonzero()[0] + first
        hazards = source.array(len(cells))
        source.require((hazards > 0).all(), "positive hazards")
        return self._with(_cells=cells, _hazards=hazards, _cut=cut, _count=count)


class Distinct(Aggregate):
    name = "distinct"
    charts = (Chart("distinct_count", "Distinct", "expected different values"),)

    def approximations(self) -> dict[str, Approximation]:
        return {
            self.name: WeightedKmv(self.settings.epsilon, self.settings.delta, self.settings.seed)
        }

    def estimate(self, held: EstimateInput, asked: Settings) -> Columns:
        exact = 0.0 - held.frequencies.rows.sums(np.expm1(-held.frequencies.columns[1]))
        found = np.array([exact] * 3)
        for row, large in held.approximate.items():
            found[:, row] = large[self.name].estimate()
        return bounded("distinct_count", *found)


class DistinctSketch(Sketch, tag=b"d"):
    """How many different values occur, within a share `epsilon` with probability 1 - `delta`.

    >>> from probstream.sketches import Items
    >>> sketch = DistinctSketch()
    >>> sketch.update(Items.from_dicts([{"car": 0.5}, {"car": 0.5, "bus": 0.5}]))
    >>> sketch.estimate().value
    1.25
    """

    _AGGREGATE, _SETTINGS = Distinct, ("epsilon", "delta", "seed")

    def __init__(self, epsilon: float = EPSILON, delta: float = DELTA, seed: int = 0) -> None:
        super().__init__(epsilon=epsilon, delta=delta, seed=seed)

    def estimate(self) -> Estimate:
        return self.estimate_from(self._fields())
