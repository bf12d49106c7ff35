"""Quantiles by the summary of Greenwald and Khanna (SIGMOD 2001), with real weights.

The q-quantile is the smallest value whose cumulative expected count reaches q · COUNT. Each kept
value has an upper bound on the weight below it and a lower bound on the weight up to it.
Invariant: between neighbours, `below[i + 1] - up_to[i]` is at most 2 · rank_error · COUNT. Merging
adds both sides of that inequality, so it holds in any merge order, and some kept value is always
within rank_error · COUNT of the rank asked for.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..kernels.arrays import NO_FLOATS, Floats, Ints
from ..kernels.grouping import group_sums
from ..kernels.wire import Reader, Writer
from ..limits import RANK_ERROR, check_quantiles
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Approximation, Chart, EstimateInput, Frequencies, bounded
from ..table.columns import Columns, to_python
from ..table.settings import Settings

_TIE = 1e-12
"""A cumulative count this near its target has reached it, as 0.3 has reached 0.1 + 0.2."""


class RankBounds(NamedTuple):
    """Ascending values, the least and the greatest always among them."""

    values: Floats
    below: Floats
    up_to: Floats

    @staticmethod
    def of(values: Floats, weights: Floats) -> RankBounds:
        if not (values[1:] > values[:-1]).all():
            values, (weights,) = group_sums(values, weights)
        running = np.zeros(len(values) + 1)
        weights.cumsum(out=running[1:])
        return RankBounds(values, running[:-1], running[1:])

    @property
    def total(self) -> float:
        return float(self.up_to[-1]) if len(self.values) else 0.0

    def merge(self, other: RankBounds) -> RankBounds:
        values = np.union1d(self.values, other.values)
        below = up_to = np.zeros(len(values))
        for side in (self, other):
            below = below + np.append(side.below, side.total)[side.values.searchsorted(values)]
            up_to = up_to + np.append(0, side.up_to)[side.values.searchsorted(values, "right")]
        return RankBounds(values, below, up_to)

    def compress(self, error: float) -> RankBounds:
        """The fewest values whose gaps stay within 2 · error · COUNT."""
        if len(self.values) < 3:
            return self
        beyond = self.below.searchsorted(self.up_to + 2 * error * self.total).tolist()
        kept = [0]
        while (at := kept[-1]) < len(beyond) - 1:
            kept.append(max(at + 1, beyond[at] - 1))
        return self._take(np.array(kept))

    def sample(self, error: float) -> RankBounds:
        """Like `compress`, for exact bounds: the values at evenly spaced ranks."""
        if 2 * error * len(self.values) <= 1:
            return self
        ranks = np.linspace(0, self.total, math.ceil(1 / (2 * error)) + 1)[:-1]
        return self._take(np.union1d(self.up_to.searchsorted(ranks), [len(self.values) - 1]))

    def _take(self, kept: Ints) -> RankBounds:
        return RankBounds(self.values[kept], self.below[kept], self.up_to[kept])

    def quantiles(self, shares: Floats, doubt: float) -> Floats:
        """The estimates, the lows and the highs."""
        targets = shares * self.total * (1 - _TIE)
        least, most = targets * (1 - doubt), targets * (1 + doubt)
        highs = np.minimum(self.up_to.searchsorted(most), len(self.values) - 1)
        lows = np.minimum(highs, np.maximum(0, self.below.searchsorted(least) - 1))
        best = lows.copy()
        for at in (lows < highs).nonzero()[0].tolist():
            span, target = slice(lows[at], highs[at] + 1), least[at]
            best[at] += np.maximum(self.below[span] - target, target - self.up_to[span]).argmin()
        return self.values[np.array([best, lows, highs])]


_NO_RANKS = RankBounds(NO_FLOATS, NO_FLOATS, NO_FLOATS)


class GreenwaldKhanna(Approximation):
    def __init__(self, rank_error: float) -> None:
        self._rank_error, self._absorbed = rank_error, 0
        self.ranks: RankBounds | None = _NO_RANKS  # None with labels

    def absorb(self, table: Frequencies) -> Self:
        numbers = table.values.numbers
        if self.ranks is None or (table.values.names is not None and np.isnan(numbers).any()):
            return self._with(ranks=None)
        exact = RankBounds.of(numbers, table.weights)
        return self._adding(exact.sample(self._budget(len(numbers)) / 2), len(numbers))

    def merge(self, other: Self) -> Self:
        return self._adding(other.ranks, other._absorbed)

    def write(self, out: Writer) -> None:
        ranks = self.ranks or _NO_RANKS
        out.fields("?QI", self.ranks is not None, self._absorbed, len(ranks.values))
        for column in ranks:
            out.array(column)

    def read(self, source: Reader) -> Self:
        numeric, absorbed, count = source.fields("?QI")
        ranks = RankBounds(source.array(count), source.weights(count), source.weights(count))
        ordered = all((column[1:] >= column[:-1]).all() for column in ranks)
        source.require(ordered and np.isfinite(ranks.values).all(), "ascending ranks")
        source.require(absorbed < 2**62, "a plausible number of values")
        return self._with(ranks=ranks if numeric else None, _absorbed=absorbed)

    def _adding(self, ranks: RankBounds | None, absorbed: int) -> Self:
        absorbed += self._absorbed
        if self.ranks is None or ranks is None:
            return self._with(ranks=None, _absorbed=absorbed)
        merged = self.ranks.merge(ranks).compress(self._budget(absorbed))
        return self._with(ranks=merged, _absorbed=absorbed)

    def _budget(self, absorbed: int) -> float:
        """The error to allow so far. It grows with the input, so every merge has some to spend."""
        level = math.log2(max(1.0, absorbed * self._rank_error))
        return self._rank_error * level / (level + 8)


class Quantiles(Aggregate):
    name = "quantiles"
    charts = (
        Chart(
            "median", "Median", "by expected count", level=True, bands=((0.25, 0.75), (0.1, 0.9))
        ),
    )

    def approximations(self) -> dict[str, Approximation]:
        return {self.name: GreenwaldKhanna(self.settings.rank_error)}

    def estimate(self, held: EstimateInput, asked: Settings) -> Columns:
        values, lows, highs = self.quantiles(held, [0.5, *asked.quantiles])
        names = (repr(share).removesuffix(".0") for share in asked.quantiles)
        others: Columns = dict(zip(names, values[1:], strict=True))
        return bounded("median", values[0], lows[0], highs[0]) | {"quantiles": others}

    def quantiles(self, held: EstimateInput, shares: Sequence[float]) -> Floats:
        """By estimate, low or high; then by share; then by summary."""
        wanted = np.array(shares, np.float64)
        found = np.full((3, len(shares), len(held.items)), np.nan)
        # Adding up n probabilities can be off by n roundings, and the bounds allow for that.
        doubts = held.items * 2.0**-53
        exact = (~held.has_text & (held.frequencies.rows.lengths > 0)).nonzero()[0]
        if len(exact):
            block = held.frequencies
            block = block if len(exact) == len(block) else block.take(exact)
            rows, values, (weights, _, variances) = (
                block.rows,
                block.value_column.numbers,
                block.columns,
            )
            if not rows.ascends(values):
                order = rows.argsort(values)
                values, weights = values[order], weights[order]
            running = rows.cumsum(weights)
            targets = running[rows.offsets[1:] - 1, None] * wanted * (1 - _TIE)
            doubt = (doubts[exact] * (rows.sums(variances) > 0))[:, None]
            lows = highs = rows.search(running, targets * (1 - doubt))
            if (running[lows] < targets * (1 + doubt)).any():
                highs = rows.search(running, targets * (1 + doubt))
            found[:, :, exact] = values[np.array([lows.T, lows.T, highs.T])]
        for row in held.approximate:
            if ranks := self._ranks(held, row):
                found[:, :, row] = ranks.quantiles(wanted, doubts[row])
        return found

    def rank_of(self, held: EstimateInput, value: float) -> Estimate:
        if (ranks := self._ranks(held, 0)) is None or value != value:
            return Estimate(None, None, None)
        after = ranks.values.searchsorted(value, "right")
        low = float(np.append(0, ranks.up_to)[after]) / ranks.total
        high = min(1.0, float(np.append(ranks.below, ranks.total)[after]) / ranks.total)
        return Estimate((low + high) / 2, low, high)

    def histogram(self, held: EstimateInput, bins: int) -> tuple[list[float], list[float]] | None:
        if (ranks := self._ranks(held, 0)) is None:
            return None
        least, greatest = ranks.values[0], ranks.values[-1]
        shares = np.linspace(0, 1, bins + 1 if least < greatest else 2)
        edges = np.maximum.accumulate(least * (1 - shares) + greatest * shares)
        after = ranks.values.searchsorted(np.minimum(edges[1:-1], greatest))
        inner = (ranks.below[after] + np.append(0, ranks.up_to)[after]) / 2
        return edges.tolist(), np.diff(inner, prepend=0, append=ranks.total).tolist()

    def _ranks(self, held: EstimateInput, row: int) -> RankBounds | None:
        if held.has_text[row]:
            return None
        if row in held.approximate:
            ranks = held.approximate[row][self.name].ranks
        else:
            one = held.frequencies.slice(row, row + 1)
            ranks = RankBounds.of(one.value_column.numbers, one.columns[0])
        return ranks if ranks is not None and ranks.total > 0 else None


class QuantilesSketch(Sketch, tag=b"q"):
    """Any quantile, always within `rank_error` · COUNT ranks; undefined once a value is a label.

    >>> from probstream.sketches import Items
    >>> sketch = QuantilesSketch()
    >>> sketch.update(Items.from_dicts([{value: 0.01} for value in range(101)]))
    >>> sketch.estimate().value, sketch.estimate(0.25).value
    (50.0, 25.0)
    """

    _AGGREGATE, _SETTINGS = Quantiles, ("rank_error",)

    def __init__(self, rank_error: float = RANK_ERROR) -> None:
        super().__init__(rank_error=rank_error)

    def estimate(self, quantile: float = 0.5) -> Estimate:
        """`low` and `high` are values between which the true quantile is certain to lie."""
        return self.estimates([quantile])[0]

    def estimates(self, quantiles: Sequence[float]) -> list[Estimate]:
        for quantile in quantiles:
            check_quantiles([quantile])
        aggregate, held = self._estimate_input()
        found = aggregate.quantiles(held, quantiles)[:, :, 0]
        return [Estimate(*to_python(bounds, 3)) for bounds in found.T]

    def rank_of(self, value: float) -> Estimate:
        """The share of the expected count that is at most `value`, with certain bounds."""
        aggregate, held = self._estimate_input()
        return aggregate.rank_of(held, value)

    def histogram(self, bins: int = 40) -> tuple[list[float], list[float]] | None:
        """Edges of equal bins from the least value to the greatest, and the expected count in each.

        Each count is within 2 · rank_error · COUNT.
        """
        aggregate, held = self._estimate_input()
        return aggregate.histogram(held, bins)
