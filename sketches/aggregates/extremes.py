"""MIN and MAX: the expected least or greatest present value, over the worlds that have any.

Rank the values from the most extreme. An item avoids all values down to u with probability
exp(-Σ H) over those values, for the hazards H(u) = -log Pr[it avoids u | it avoids those before].
Hazards add over independent items, so the hazard of each value is the whole state.

Guarantee: the true expectation lies between the low and high bounds, always. They are equal unless
more than 4,096 values can be the extreme, which takes tiny probabilities.

Invariant: a summary keeps at most 4,096 values. Those behind a total hazard of 50 cannot matter,
and are dropped. If too many remain, their doubles lose the fewest low bits that bring them within
the limit, and the two ends of what each could have been give the bounds.

The paper has neither aggregate.
"""

from bisect import bisect_left
from typing import ClassVar

import numpy as np

from ..items.values import DictionaryEncoded
from ..kernels.arrays import Floats, Ints, run_starts
from ..kernels.grouping import Groups
from ..limits import EXACT_VALUES
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Chart, EstimateInput, GroupedItems, bounded, in_range
from ..table.block import Block, BlockLayout, State
from ..table.columns import Columns
from ..table.settings import Settings

_REACH = 50.0
"""A value behind this much hazard is the extreme with probability below exp(-50)."""
_MANTISSA = 52
"""The bits of a double's mantissa. With all dropped, 4,094 doubles remain: under `EXACT_VALUES`."""


class _Extreme(Aggregate):
    """MIN or MAX. Its two blocks are how many low bits the keys have lost, and the hazard by key.

    A key is a value times `_SIGN`, so that keys ascend from the most extreme.
    """

    _SIGN: ClassVar[int]
    layout = (BlockLayout.single(1), BlockLayout(1, valued=True))

    def update(self, batch: GroupedItems) -> State:
        dropped_bits = np.zeros(batch.count)
        if batch.has_text.all():
            return Block.single(dropped_bits), self.layout[1].empty(batch.count)
        items, rows = batch.items, batch.items.rows
        keys = self._SIGN * (np.nan_to_num(items.numbers) if items.label_count else items.numbers)
        # For each tuple, the probability that its item is absent or takes a less extreme value.
        rest = rows.repeat(1 - items.presence) + rows.sums_after(keys, items.probs)
        hazards = np.log1p(items.probs / np.maximum(rest, 1e-100))
        by_key = Block.by_value(batch.by_tuple, DictionaryEncoded(keys + 0.0), [hazards])
        return _pruned(dropped_bits, by_key)

    def merge(self, state: State, groups: Groups) -> State:
        dropped_bits = np.zeros(groups.count)
        np.maximum.at(dropped_bits, groups.ids, state[0].columns[0])
        return _pruned(dropped_bits, _sum_by_rounded_key(state[1], groups, dropped_bits))

    def is_valid(self, state: State) -> bool:
        bits, hazards = state
        plausible = in_range(*bits.columns, limit=_MANTISSA) and in_range(*hazards.columns)
        return plausible and hazards.value_column.dictionary is None

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        (dropped_bits,), block = data.state[0].columns, data.state[1]
        rows, (hazards,), keys = block.rows, block.columns, block.value_column.numbers
        # The probability that each key is the first to occur, given that any occurs.
        chances = np.exp(-rows.exclusive_cumsum(hazards)) * -np.expm1(-hazards)
        chances /= rows.repeat(rows.sums(chances))
        undefined = np.where(data.has_text | (rows.lengths == 0), np.nan, 0)
        # A rounded key stands for the range up to itself with all the dropped bits set.
        far_ends = (keys.view(np.int64) | rows.repeat(_low_bits(dropped_bits))).view(np.float64)
        low, high = (
            rows.sums(chances * end(self._SIGN * keys, self._SIGN * far_ends)) + undefined
            for end in (np.minimum, np.maximum)
        )
        return bounded(self.name, low + (high - low) / 2, low, high)


def _pruned(dropped_bits: Floats, block: Block) -> State:
    """The state for these hazards, without the keys that cannot matter and within the limit."""
    hazards = np.minimum(block.columns[0], 2 * _REACH)
    matters = block.rows.exclusive_cumsum(hazards) < _REACH
    block = Block(block.rows, [hazards], block.values)
    if not matters.all():
        block = block.entries(block.rows.keep(matters), matters.nonzero()[0])
    if block.rows.widest > EXACT_VALUES:
        dropped_bits = dropped_bits.copy()
        for row in (block.rows.lengths > EXACT_VALUES).nonzero()[0].tolist():
            dropped_bits[row] = _bits_to_drop(block.slice(row, row + 1).value_column.numbers)
        block = _sum_by_rounded_key(block, Groups(np.arange(len(block)), len(block)), dropped_bits)
    return Block.single(dropped_bits), block


def _bits_to_drop(keys: Floats) -> int:
    """The fewest low bits that sorted keys must lose for at most `EXACT_VALUES` to differ."""

    def fits(bits: int) -> bool:
        return len(run_starts(keys.view(np.int64) >> bits)) <= EXACT_VALUES

    return bisect_left(range(_MANTISSA), True, key=fits)


def _sum_by_rounded_key(block: Block, groups: Groups, dropped_bits: Floats) -> Block:
    """The hazards of each group of rows, summed by key once the keys have lost their low bits."""
    entries, keys = groups.repeat(block.rows), block.value_column.numbers
    if dropped_bits.any():
        keys = (keys.view(np.int64) & ~_low_bits(dropped_bits)[entries.ids]).view(np.float64) + 0.0
    return Block.by_value(entries, DictionaryEncoded(keys), block.columns)


def _low_bits(bits: Floats) -> Ints:
    """Masks of that many low bits."""
    return (1 << bits.astype(np.int64)) - 1


class Min(_Extreme):
    """MIN, whose keys are the values."""

    name, _SIGN = "min", 1
    charts = (Chart("min", "Minimum", "expected least value", level=True, if_any=True),)


class Max(_Extreme):
    """MAX, whose keys are the negated values."""

    name, _SIGN = "max", -1
    charts = (Chart("max", "Maximum", "expected greatest value", level=True, if_any=True),)


class MinSketch(Sketch, tag=b"m"):
    """The expected least present value, over the worlds in which any is present.

    It is exact up to 4,096 different values, and usually beyond. The true expectation is always
    within the bounds. The minimum is undefined once any value is a label.

    >>> from probstream.sketches import Items
    >>> sketch = MinSketch()
    >>> sketch.update(Items.from_dicts([{10: 0.5}, {100: 1.0}]))
    >>> sketch.estimate().value
    55.0
    """

    _AGGREGATE = Min

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> Estimate:
        """The expected minimum, with certain bounds."""
        return self.estimate_from(self._fields())


class MaxSketch(Sketch, tag=b"M"):
    """The expected greatest present value, over the worlds in which any is present.

    It is exact up to 4,096 different values, and usually beyond. The true expectation is always
    within the bounds. The maximum is undefined once any value is a label.

    >>> from probstream.sketches import Items
    >>> sketch = MaxSketch()
    >>> sketch.update(Items.from_dicts([{10: 1.0}, {100: 0.5}]))
    >>> sketch.estimate().value
    55.0
    """

    _AGGREGATE = Max

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> Estimate:
        """The expected maximum, with certain bounds."""
        return self.estimate_from(self._fields())
