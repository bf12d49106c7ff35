"""COUNT and SUM: the expected number of present items, and the expected sum of their values.

Guarantee: both are exact, and so are their standard deviations over possible worlds, because
expectations add, and the variances of independent items do too.

Invariant: a state's mean plus its residual is the sum of all that was merged into it, to about
twice a double's precision. Rounding therefore does not grow with the number of merges.

Source: section 2.1 of the paper. The summation is after Rump, Ogita and Oishi (2008).
"""

import numpy as np

from ..kernels.arrays import Floats
from ..kernels.grouping import Groups
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Chart, EstimateInput, GroupedItems
from ..table.block import Block, BlockLayout, State
from ..table.columns import Columns
from ..table.settings import Settings


class _Moments(Aggregate):
    """An aggregate whose state is a mean, the residual that rounding left, and a variance."""

    layout = (BlockLayout.single(3),)

    def merge(self, state: State, groups: Groups) -> State:
        means, residuals, variances = state[0].columns
        # Round each mean to a grid so coarse that its group's sum has no rounding error.
        scale = np.ldexp(2.0, np.frexp(groups.sums(np.abs(means)))[1])
        scale = np.where(np.isfinite(scale), scale, 0)[groups.ids]
        coarse = scale + means - scale
        high, low = groups.sums(coarse), groups.sums(means - coarse + residuals)
        # Knuth's two-sum: `total + residuals` is exactly `high + low`.
        total = high + low
        from_low = total - high
        residuals = (high - (total - from_low)) + (low - from_low)
        return (Block.single(total, residuals, groups.sums(variances)),)

    def is_valid(self, state: State) -> bool:
        return not (state[0].columns[2] < 0).any()

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        means, residuals, variances = data.state[0].columns
        return {self.name: means + residuals, f"{self.name}_stddev": np.sqrt(variances)}


def _state(means: Floats, variances: Floats) -> State:
    return (Block.single(means, np.zeros(len(means)), variances),)


class Count(_Moments):
    """COUNT = Σ p, with variance Σ p(1 - p), for each item's probability p of being present."""

    name = "count"
    charts = (Chart("count", "Count", "expected items present"),)

    def update(self, batch: GroupedItems) -> State:
        presence = batch.items.presence
        return _state(batch.by_item.sums(presence), batch.by_item.dots(presence, 1 - presence))


class Sum(_Moments):
    """SUM = Σ value · p over all tuples. A label is NaN, and so makes its summary's sum NaN."""

    name = "sum"
    charts = (Chart("sum", "Sum", "expected total of the values"),)

    def update(self, batch: GroupedItems) -> State:
        if batch.has_text.all():
            return _state(*np.full((2, batch.count), np.nan))
        sums = batch.by_item.sums(batch.items.expected_values)
        return _state(sums, np.where(batch.has_text, np.nan, _variances(batch)))


def _variances(batch: GroupedItems) -> Floats:
    """The variance of each summary's sum over possible worlds."""
    items, by_item, by_tuple = batch.items, batch.by_item, batch.by_tuple
    if items.is_certain:
        return np.zeros(batch.count)
    means = items.expected_values
    squares = by_tuple.dots(items.weighted_values, items.numbers)
    variances = squares - by_item.dots(means, means)
    if ((variances >= squares / 1000) | batch.has_text).all():
        return variances
    # E[X²] - mean² has lost digits, as it does for large values that vary little. The slower
    # E[(X - mean)²] cannot.
    deviations = items.rows.repeat(means) - items.numbers
    absent = by_item.dots((1 - items.presence) * means, means)
    return by_tuple.dots(deviations * deviations, items.probs) + absent


class CountSketch(Sketch, tag=b"c"):
    """The expected number of items that are present. It is exact, in constant space.

    >>> from probstream.sketches import Items
    >>> sketch = CountSketch()
    >>> sketch.update(Items.from_dicts([{"car": 0.25, "bus": 0.25}] * 4))
    >>> sketch.estimate()
    Estimate(value=2.0, low=2.0, high=2.0, stddev=1.0)
    """

    _AGGREGATE = Count

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> Estimate:
        """The expected count, with its `stddev` over possible worlds."""
        return self.estimate_from(self._fields())


class SumSketch(Sketch, tag=b"s"):
    """The expected sum of the values that are present. It is exact, in constant space.

    The sum is undefined once any value is a label.

    >>> from probstream.sketches import Items
    >>> sketch = SumSketch()
    >>> sketch.update(Items.from_dicts([{10: 1.0}, {100: 0.5}]))
    >>> sketch.estimate()
    Estimate(value=60.0, low=60.0, high=60.0, stddev=50.0)
    """

    _AGGREGATE = Sum

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> Estimate:
        """The expected sum, with its `stddev` over possible worlds."""
        return self.estimate_from(self._fields())
