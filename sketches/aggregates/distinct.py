"""DISTINCT: the expected number of different values, by a weighted k-minimum-values (KMV) sketch.

A value with hazard H = Σ -log(1 - p) occurs with probability 1 - exp(-H), and DISTINCT is the sum
of that over all values.

Guarantee: exact up to 4,096 different values. Past that it is within a share epsilon with
probability 1 - delta, and never above COUNT. The interval is derived and measured, not proved: it
takes the hash to be random and the error to be normal. docs/model.md has the derivation.

Invariant: every bucket of hashes under the cutoff has the whole hazard of its values, and the
cutoff is the lowest at which the buckets' probabilities of being occupied add up to k. No random
number is drawn, so neither the order nor the splitting of the input changes the result.

Source: the paper's Theorem 3, which averages the distinct counts of sampled worlds. Here the
sampling is averaged out.
"""

import math
from statistics import NormalDist
from typing import Self

import numpy as np

from ..kernels.arrays import NO_FLOATS, Floats, Ints
from ..kernels.grouping import group_positions
from ..kernels.hashing import scramble
from ..kernels.wire import ByteReader, ByteWriter
from ..limits import DELTA, EPSILON, check_counters
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Approximation, Chart, EstimateInput, Frequencies, bounded
from ..table.columns import Columns
from ..table.settings import Settings

_OCTAVES = 54
"""A hash h in [0, 2^53) is read as (h + 1) / 2^53, whose binary exponent has this many values."""


class WeightedKmv(Approximation):
    """A KMV sketch in which each of the smallest hashes is present with some probability.

    A hash is read as a number in (0, 1), and rounded down to one of `_resolution` buckets in each
    octave, that is, between two powers of 2. A bucket adds up the hazards of its values, so a
    sampled world occupies it with probability 1 - exp(-hazard). The sum of those probabilities is
    the *occupancy*. Buckets are kept from the smallest until it reaches `_k`, and those from
    `_cutoff` on are dropped. The cutoff only falls.

    A plain KMV of k values would fail on classifier output, where a few values are likely and very
    many are not: it would seldom hold one of the few.
    """

    def __init__(self, epsilon: float, delta: float, seed: int) -> None:
        check_counters(2 / epsilon / epsilon / delta, epsilon, delta)
        self._epsilon, self._seed = epsilon, seed
        # Stored buckets depend on `_k` and `_resolution`, so these formulas must never change.
        self._k = max(64, math.ceil(2 * (NormalDist().inv_cdf(delta / 2) / epsilon) ** 2))
        self._resolution = math.ceil(max(self._k / 2, 1 / (5 * delta * epsilon**2)))
        self._cutoff = _OCTAVES * self._resolution
        self._buckets, self._hazards = np.empty(0, np.int64), NO_FLOATS
        self._count = 0.0

    def estimate(self) -> Floats:
        """The estimate of DISTINCT, and the low and high ends of its interval."""
        occupancy = -float(np.expm1(-self._hazards).sum())
        interval = self._solve(occupancy) / np.array([1, 1 + self._epsilon, 1 - self._epsilon])
        # Each occupied bucket takes a value of its own, and each value takes an item of its own.
        return interval.clip(occupancy, self._count)

    def absorb(self, exact: Frequencies) -> Self:
        hashes = scramble(exact.values.ids, self._seed, stream=0)
        hashes = (hashes >> np.uint64(11)) + np.uint64(1)
        # Skip the many hashes that lie above the cutoff, with one bucket to spare for rounding.
        octave, step = divmod(self._cutoff + 1, self._resolution)
        limit = ((self._resolution + step) << octave) // self._resolution + 1
        kept = (hashes < np.uint64(limit)).nonzero()[0]
        # A bucket is a hash's binary exponent, and its mantissa rounded down to a step.
        mantissas, exponents = np.frexp(hashes[kept].astype(np.float64))
        steps = ((2 * mantissas - 1) * self._resolution).astype(np.int64)
        buckets = (exponents.astype(np.int64) - 1) * self._resolution + steps
        order, count = buckets.argsort(), float(exact.weights.sum())
        return self._added(buckets[order], exact.hazards[kept[order]], count, self._cutoff)

    def merge(self, other: Self) -> Self:
        cutoff = min(self._cutoff, other._cutoff)
        return self._added(other._buckets, other._hazards, other._count, cutoff)

    def _added(self, buckets: Ints, hazards: Floats, count: float, cutoff: int) -> Self:
        """This sketch with more hazards added by bucket, and the cutoff lowered to suit."""
        buckets = np.concatenate([self._buckets, buckets])
        positions, (hazards,) = group_positions(buckets, np.concatenate([self._hazards, hazards]))
        buckets = buckets[positions]
        under = buckets.searchsorted(cutoff)
        # The bucket at which the occupancy reaches k. The slack keeps rounding from deciding a tie.
        last = int((-np.expm1(-hazards[:under])).cumsum().searchsorted(self._k - 1e-6))
        if last < under:
            cutoff, under = int(buckets[last]) + 1, last + 1
        buckets, hazards, count = buckets[:under], hazards[:under], self._count + count
        return self._with(_buckets=buckets, _hazards=hazards, _cutoff=cutoff, _count=count)

    def _solve(self, occupancy: float) -> float:
        """The number of values at which the buckets under the cutoff expect this occupancy."""
        # For each octave, the width of its buckets and how many of them lie under the cutoff.
        octaves = np.arange(_OCTAVES - 1)
        widths = 2.0 ** (octaves - 53) / self._resolution
        buckets = np.clip(self._cutoff - octaves * self._resolution, 0, self._resolution)
        # The curve is concave, so Newton's method climbs to the root from 0 and never overshoots.
        value = 0.0
        for _ in range(200):
            shortfall = occupancy + float(buckets @ np.expm1(-value * widths))
            slope = float(buckets @ (widths * np.exp(-value * widths)))
            if shortfall <= 1e-14 * occupancy or not slope:
                break
            value += shortfall / slope
        return value

    def write(self, out: ByteWriter) -> None:
        first = int(self._buckets[0]) if len(self._buckets) else self._cutoff
        out.fields("QQ", first, self._cutoff)
        out.array(np.array([self._count]))
        occupied = np.zeros(self._cutoff - first, bool)
        occupied[self._buckets - first] = True
        out.mask(occupied)
        out.array(self._hazards)

    def read(self, source: ByteReader) -> Self:
        first, cutoff = source.fields("QQ")
        source.require(first <= cutoff <= self._cutoff, "a cutoff among the buckets")
        count = float(source.weights(1)[0])
        buckets = source.mask(cutoff - first).nonzero()[0] + first
        hazards = source.array(len(buckets))
        source.require((hazards > 0).all(), "positive hazards")
        return self._with(_buckets=buckets, _hazards=hazards, _cutoff=cutoff, _count=count)


class Distinct(Aggregate):
    """DISTINCT, from the shared frequencies or a `WeightedKmv`."""

    name = "distinct"
    charts = (Chart("distinct_count", "Distinct", "expected different values"),)

    def approximations(self) -> dict[str, Approximation]:
        settings = self.settings
        return {self.name: WeightedKmv(settings.epsilon, settings.delta, settings.seed)}

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        exact = 0.0 - data.frequencies.rows.sums(np.expm1(-data.frequencies.columns[1]))
        found = np.array([exact] * 3)
        for row, named in data.approximate.items():
            found[:, row] = named[self.name].estimate()
        return bounded("distinct_count", *found)


class DistinctSketch(Sketch, tag=b"d"):
    """The expected number of different values that occur.

    It is exact up to 4,096 different values, and then within a share `epsilon` with probability
    1 - `delta`. The order and the splitting of the input do not change it.

    Args:
        epsilon: The relative error. Space grows as 1 / epsilon².
        delta: The probability, over seeds, of a larger error.
        seed: Selects the hash function. Only sketches with equal seeds merge.

    >>> from probstream.sketches import Items
    >>> sketch = DistinctSketch()
    >>> sketch.update(Items.from_arrow(range(20_000), [0.5] * 20_000))
    >>> estimate = sketch.estimate()
    >>> estimate.low <= 10_000 <= estimate.high
    True
    """

    _AGGREGATE, _SETTINGS = Distinct, ("epsilon", "delta", "seed")

    def __init__(self, epsilon: float = EPSILON, delta: float = DELTA, seed: int = 0) -> None:
        super().__init__(epsilon=epsilon, delta=delta, seed=seed)

    def estimate(self) -> Estimate:
        """The expected distinct count, in an interval that holds with probability 1 - `delta`."""
        return self.estimate_from(self._fields())
