"""COUNT and SUM. Expectation is linear and items are independent, so both are exact."""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import Floats
from ..kernels.grouping import Groups
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Chart, EstimateInput, GroupedItems
from ..table.block import Block, Layout, State
from ..table.columns import Columns
from ..table.settings import Settings


class _Moments(Aggregate):
    """A mean, what rounding took from it, and a variance. No error grows with the merges."""

    layout = (Layout.single(3),)

    def merge(self, state: State, groups: Groups) -> State:
        means, lost, variances = state[0].columns
        # Parts that are whole multiples of one unit add up exactly (Rump, Ogita and Oishi, 2008).
        scale = np.ldexp(2.0, np.frexp(groups.sums(np.abs(means)))[1])
        scale = np.where(np.isfinite(scale), scale, 0)[groups.ids]
        coarse = scale + means - scale
        high, low = groups.sums(coarse), groups.sums(means - coarse + lost)
        total = high + low
        from_low = total - high
        lost = (high - (total - from_low)) + (low - from_low)
        return (Block.single(total, lost, groups.sums(variances)),)

    def is_valid(self, state: State) -> bool:
        return not (state[0].columns[2] < 0).any()

    def estimate(self, held: EstimateInput, asked: Settings) -> Columns:
        means, lost, variances = held.state[0].columns
        return {self.name: means + lost, f"{self.name}_stddev": np.sqrt(variances)}


def _moments(means: Floats, variances: Floats) -> State:
    return (Block.single(means, np.zeros(len(means)), variances),)


class Count(_Moments):
    name = "count"
    charts = (Chart("count", "Count", "expected items present"),)

    def update(self, batch: GroupedItems) -> State:
        masses = batch.items.presence
        return _moments(batch.by_item.sums(masses), batch.by_item.dots(masses, 1 - masses))


class Sum(_Moments):
    """A label is NaN among the numbers, and so leaves its summary's sum undefined."""

    name = "sum"
    charts = (Chart("sum", "Sum", "expected total of the values"),)

    def update(self, batch: GroupedItems) -> State:
        if batch.has_text.all():
            return _moments(*np.full((2, batch.count), np.nan))
        sums = batch.by_item.sums(batch.items.expected_values)
        return _moments(sums, np.where(batch.has_text, np.nan, _variances(batch)))


def _variances(batch: GroupedItems) -> Floats:
    items, by_item, by_tuple = batch.items, batch.by_item, batch.by_tuple
    if items.is_certain:
        return np.zeros(batch.count)
    means = items.expected_values
    squares = by_tuple.dots(items.weighted_values, items.numbers)
    variances = squares - by_item.dots(means, means)
    if ((variances >= squares / 1000) | batch.has_text).all():
        return variances
    # E[X²] - mean² has cancelled, as for large values of small spread. E[(X - mean)²] cannot.
    gaps = items.rows.repeat(means) - items.numbers
    absent = by_item.dots((1 - items.presence) * means, means)
    return by_tuple.dots(gaps * gaps, items.probs) + absent


class CountSketch(Sketch, tag=b"c"):
    """How many items are present."""

    _AGGREGATE = Count

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> Estimate:
        """The expectation, with its `stddev` over possible worlds."""
        return self.estimate_from(self._fields())


class SumSketch(Sketch, tag=b"s"):
    """The sum of the values that are present; undefined once any value is a label."""

    _AGGREGATE = Sum

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> Estimate:
        """The expectation, with its `stddev` over possible worlds."""
        return self.estimate_from(self._fields())
