"""MEDIAN and other quantiles, by a Greenwald-Khanna summary with real weights.

The q-quantile is the smallest value whose cumulative expected count reaches q · COUNT.

Guarantee: exact up to 4,096 different values. Past that, the result's rank is within
rank_error · COUNT of q · COUNT, and the true quantile lies between the low and high values, always.

Invariant: each kept value has an upper bound on the weight below it and a lower bound on the weight
up to it, and for neighbours `below[i + 1] - up_to[i]` is at most 2 · rank_error · COUNT. A merge
adds both sides of that inequality, so it holds after any order of merges.

Source: the paper's Theorem 5, with the summary of Greenwald and Khanna (SIGMOD 2001). The paper
inserts copies of each value, for which it must know the stream's length. Real weights need not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..kernels.arrays import NO_FLOATS, Floats, Ints
from ..kernels.grouping import group_sums
from ..kernels.wire import ByteReader, ByteWriter
from ..limits import RANK_ERROR, check_quantiles
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Approximation, Chart, EstimateInput, Frequencies, bounded
from ..table.block import Block
from ..table.columns import Columns, to_python
from ..table.settings import Settings

_TIE = 1e-12
"""A cumulative count within this share of its target has reached it, as 0.3 has 0.1 + 0.2."""


class RankBounds(NamedTuple):
    """Ascending values with bounds on their ranks. The least and the greatest are always kept.

    The weight of smaller values is at most `below`. The weight of the value itself and all smaller
    ones is at least `up_to`.
    """

    values: Floats
    below: Floats
    up_to: Floats

    @staticmethod
    def of(values: Floats, weights: Floats) -> RankBounds:
        """The exact ranks of weighted values, given in any order."""
        if not (values[1:] > values[:-1]).all():
            values, (weights,) = group_sums(values, weights)
        cumulative = np.zeros(len(values) + 1)
        weights.cumsum(out=cumulative[1:])
        return RankBounds(values, cumulative[:-1], cumulative[1:])

    @property
    def total(self) -> float:
        """The weight of all values, which is COUNT."""
        return float(self.up_to[-1]) if len(self.values) else 0.0

    def merge(self, other: RankBounds) -> RankBounds:
        """The bounds for the values of both, each the sum of the two sides' bounds there."""
        values = np.union1d(self.values, other.values)
        below = up_to = np.zeros(len(values))
        for side in (self, other):
            below = below + np.append(side.below, side.total)[side.values.searchsorted(values)]
            up_to = up_to + np.append(0, side.up_to)[side.values.searchsorted(values, "right")]
        return RankBounds(values, below, up_to)

    def compress(self, error: float) -> RankBounds:
        """The fewest of these values whose gaps in rank stay within 2 · error · COUNT."""
        if len(self.values) < 3:
            return self
        # `reach[i]` is the first value too far from value i. Greedily keep the one before it.
        reach = self.below.searchsorted(self.up_to + 2 * error * self.total).tolist()
        kept = [0]
        while (at := kept[-1]) < len(reach) - 1:
            kept.append(max(at + 1, reach[at] - 1))
        return self._take(np.array(kept))

    def sample(self, error: float) -> RankBounds:
        """A faster `compress` for exact ranks: the values at evenly spaced ranks."""
        if 2 * error * len(self.values) <= 1:
            return self
        ranks = np.linspace(0, self.total, math.ceil(1 / (2 * error)) + 1)[:-1]
        return self._take(np.union1d(self.up_to.searchsorted(ranks), [len(self.values) - 1]))

    def _take(self, kept: Ints) -> RankBounds:
        return RankBounds(self.values[kept], self.below[kept], self.up_to[kept])

    def quantiles(self, shares: Floats, tolerance: float) -> Floats:
        """Three rows with a column for each share: the estimates, the lows and the highs.

        `tolerance` is the relative rounding error that the ranks may have.
        """
        targets = shares * self.total * (1 - _TIE)
        least, most = targets * (1 - tolerance), targets * (1 + tolerance)
        highs = np.minimum(self.up_to.searchsorted(most), len(self.values) - 1)
        lows = np.minimum(highs, np.maximum(0, self.below.searchsorted(least) - 1))
        # Among the candidates from low to high, choose the one whose rank can be least wrong.
        best = lows.copy()
        for at in (lows < highs).nonzero()[0].tolist():
            span, target = slice(lows[at], highs[at] + 1), least[at]
            best[at] += np.maximum(self.below[span] - target, target - self.up_to[span]).argmin()
        return self.values[np.array([best, lows, highs])]


_NO_RANKS = RankBounds(NO_FLOATS, NO_FLOATS, NO_FLOATS)


class GreenwaldKhanna(Approximation):
    """`RankBounds` that are compressed after every merge, within a growing budget of error.

    `ranks` is None once any value was a label. `_absorbed` counts the values before compression.
    """

    def __init__(self, rank_error: float) -> None:
        self._rank_error, self._absorbed = rank_error, 0
        self.ranks: RankBounds | None = _NO_RANKS

    def absorb(self, exact: Frequencies) -> Self:
        numbers = exact.values.numbers
        if self.ranks is None or (exact.values.names is not None and np.isnan(numbers).any()):
            return self._with(ranks=None)
        ranks = RankBounds.of(numbers, exact.weights)
        return self._added(ranks.sample(self._budget(len(numbers)) / 2), len(numbers))

    def merge(self, other: Self) -> Self:
        return self._added(other.ranks, other._absorbed)

    def write(self, out: ByteWriter) -> None:
        ranks = self.ranks or _NO_RANKS
        out.fields("?QI", self.ranks is not None, self._absorbed, len(ranks.values))
        for column in ranks:
            out.array(column)

    def read(self, source: ByteReader) -> Self:
        numeric, absorbed, count = source.fields("?QI")
        ranks = RankBounds(source.array(count), source.weights(count), source.weights(count))
        ordered = all((column[1:] >= column[:-1]).all() for column in ranks)
        source.require(ordered and np.isfinite(ranks.values).all(), "ascending ranks")
        source.require(absorbed < 2**62, "a plausible number of values")
        return self._with(ranks=ranks if numeric else None, _absorbed=absorbed)

    def _added(self, ranks: RankBounds | None, absorbed: int) -> Self:
        """This summary merged with `ranks`, which stand for `absorbed` values."""
        absorbed += self._absorbed
        if self.ranks is None or ranks is None:
            return self._with(ranks=None, _absorbed=absorbed)
        merged = self.ranks.merge(ranks).compress(self._budget(absorbed))
        return self._with(ranks=merged, _absorbed=absorbed)

    def _budget(self, absorbed: int) -> float:
        """The rank error to allow after that many values.

        It nears `rank_error` as the input grows. Spending it all at once would leave later merges
        nothing to compress with, and the summary would grow with their number.
        """
        level = math.log2(max(1.0, absorbed * self._rank_error))
        return self._rank_error * level / (level + 8)


class Quantiles(Aggregate):
    """Quantiles, from the shared frequencies or a `GreenwaldKhanna`."""

    name = "quantiles"
    _BANDS = (0.25, 0.75), (0.1, 0.9)
    charts = (Chart("median", "Median", "by expected count", level=True, bands=_BANDS),)

    def approximations(self) -> dict[str, Approximation]:
        return {self.name: GreenwaldKhanna(self.settings.rank_error)}

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        values, lows, highs = self.quantiles(data, [0.5, *shown.quantiles])
        names = (repr(share).removesuffix(".0") for share in shown.quantiles)
        others: Columns = dict(zip(names, values[1:], strict=True))
        return bounded("median", values[0], lows[0], highs[0]) | {"quantiles": others}

    def quantiles(self, data: EstimateInput, shares: Sequence[float]) -> Floats:
        """An array indexed by (estimate, low or high; share; summary), with NaN if undefined."""
        wanted = np.array(shares, np.float64)
        found = np.full((3, len(shares), len(data.items)), np.nan)
        # A sum of n probabilities can be off by n roundings, and the bounds allow for that.
        tolerances = data.items * 2.0**-53
        exact = (~data.has_text & (data.frequencies.rows.lengths > 0)).nonzero()[0]
        if len(exact):
            block = data.frequencies
            block = block if len(exact) == len(block) else block.take(exact)
            found[:, :, exact] = _exact_quantiles(block, wanted, tolerances[exact])
        for row in data.approximate:
            if ranks := self._rank_bounds(data, row):
                found[:, :, row] = ranks.quantiles(wanted, tolerances[row])
        return found

    def rank_of(self, data: EstimateInput, value: float) -> Estimate:
        """What `QuantilesSketch.rank_of` gives, for a table of one row."""
        if (ranks := self._rank_bounds(data, 0)) is None or value != value:
            return Estimate(None, None, None)
        after = ranks.values.searchsorted(value, "right")
        low = float(np.append(0, ranks.up_to)[after]) / ranks.total
        high = min(1.0, float(np.append(ranks.below, ranks.total)[after]) / ranks.total)
        return Estimate((low + high) / 2, low, high)

    def histogram(self, data: EstimateInput, bins: int) -> tuple[list[float], list[float]] | None:
        """What `QuantilesSketch.histogram` gives, for a table of one row."""
        if (ranks := self._rank_bounds(data, 0)) is None:
            return None
        least, greatest = ranks.values[0], ranks.values[-1]
        shares = np.linspace(0, 1, bins + 1 if least < greatest else 2)
        edges = np.maximum.accumulate(least * (1 - shares) + greatest * shares)
        after = ranks.values.searchsorted(np.minimum(edges[1:-1], greatest))
        inner = (ranks.below[after] + np.append(0, ranks.up_to)[after]) / 2
        return edges.tolist(), np.diff(inner, prepend=0, append=ranks.total).tolist()

    def _rank_bounds(self, data: EstimateInput, row: int) -> RankBounds | None:
        """The ranks of one row, exact or not; None if it has a label or no weight."""
        if data.has_text[row]:
            return None
        if row in data.approximate:
            ranks = data.approximate[row][self.name].ranks
        else:
            one = data.frequencies.slice(row, row + 1)
            ranks = RankBounds.of(one.value_column.numbers, one.columns[0])
        return ranks if ranks is not None and ranks.total > 0 else None


def _exact_quantiles(frequencies: Block, shares: Floats, tolerances: Floats) -> Floats:
    """What `Quantiles.quantiles` gives, for rows that are all exact, numeric and not empty."""
    rows, values = frequencies.rows, frequencies.value_column.numbers
    weights, _, variances = frequencies.columns
    if not rows.ascends(values):
        order = rows.argsort(values)
        values, weights = values[order], weights[order]
    cumulative = rows.cumsum(weights)
    targets = cumulative[rows.offsets[1:] - 1, None] * shares * (1 - _TIE)
    tolerance = (tolerances * (rows.sums(variances) > 0))[:, None]  # Certain items add exactly.
    lows = highs = rows.search(cumulative, targets * (1 - tolerance))
    if (cumulative[lows] < targets * (1 + tolerance)).any():
        highs = rows.search(cumulative, targets * (1 + tolerance))
    return values[np.array([lows.T, lows.T, highs.T])]


class QuantilesSketch(Sketch, tag=b"q"):
    """Any quantile of the values, with each value weighted by its expected count.

    It is exact up to 4,096 different values. Past that the error in rank is bounded, always and in
    any order of merges. Quantiles are undefined once any value is a label.

    Args:
        rank_error: The bound on the error in rank, as a share of the expected count.

    >>> from probstream.sketches import Items
    >>> sketch = QuantilesSketch()
    >>> sketch.update(Items.from_dicts([{1: 0.25}, {2: 0.25}, {3: 1.0}, {5: 0.5}]))
    >>> sketch.estimate().value, sketch.estimate(0.25).value
    (3.0, 2.0)
    >>> sketch.rank_of(3).value
    0.75
    >>> sketch.histogram(bins=2)
    ([1.0, 3.0, 5.0], [0.5, 1.5])
    """

    _AGGREGATE, _SETTINGS = Quantiles, ("rank_error",)

    def __init__(self, rank_error: float = RANK_ERROR) -> None:
        super().__init__(rank_error=rank_error)

    def estimate(self, quantile: float = 0.5) -> Estimate:
        """That quantile, by default the median. The true one lies between `low` and `high`."""
        return self.estimates([quantile])[0]

    def estimates(self, quantiles: Sequence[float]) -> list[Estimate]:
        """What `estimate` gives for each of the quantiles, in one pass."""
        for quantile in quantiles:
            check_quantiles([quantile])
        aggregate, data = self._estimate_input()
        found = aggregate.quantiles(data, quantiles)[:, :, 0]
        return [Estimate(*to_python(bounds, 3)) for bounds in found.T]

    def rank_of(self, value: float) -> Estimate:
        """The share of the expected count that is at most `value`, with certain bounds."""
        aggregate, data = self._estimate_input()
        return aggregate.rank_of(data, value)

    def histogram(self, bins: int = 40) -> tuple[list[float], list[float]] | None:
        """The edges of equal bins from the least value to the greatest, and each bin's count.

        Each expected count is within 2 · rank_error · COUNT. Undefined quantiles give None.
        """
        aggregate, data = self._estimate_input()
        return aggregate.histogram(data, bins)
