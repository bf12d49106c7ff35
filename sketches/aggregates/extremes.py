"""MIN and MAX: the expected least or greatest present value, in the worlds that have any.

Rank the values from the most extreme. An item avoids all values down to u with probability
exp(-Σ H) over those values, where H(u) = -log(Pr[it avoids u | it avoids those before]). H adds
over independent items, so it is the whole state. Values behind a total of `_REACH` are dropped.

Tiny probabilities can leave too many. Their doubles then lose the fewest last bits that bring
them within the limit, and the two ends of what each could have been give certain bounds.
"""

from __future__ import annotations

from bisect import bisect_left
from typing import ClassVar

import numpy as np

from ..items.values import Coded
from ..kernels.arrays import Floats, Ints, run_starts
from ..kernels.grouping import Groups
from ..limits import EXACT_VALUES
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Chart, EstimateInput, GroupedItems, bounded, in_range
from ..table.block import Block, Layout, State
from ..table.columns import Columns
from ..table.settings import Settings

_REACH = 50.0
_MANTISSA = 52
"""With no bit of it left there are 4,094 doubles, which is within the limit."""


class _Extreme(Aggregate):
    """The state is how many bits were lost, and H by key. Keys ascend from the most extreme."""

    _SIGN: ClassVar[int]
    layout = (Layout.single(1), Layout(1, valued=True))

    def update(self, batch: GroupedItems) -> State:
        exact = np.zeros(batch.count)
        if batch.has_text.all():
            return Block.single(exact), self.layout[1].empty(batch.count)
        items, rows = batch.items, batch.items.rows
        keys = self._SIGN * (np.nan_to_num(items.numbers) if items.label_count else items.numbers)
        rest = rows.repeat(1 - items.presence) + rows.sums_after(keys, items.probs)
        hazards = np.log1p(items.probs / np.maximum(rest, 1e-100))
        return _tidy(exact, Block.by_value(batch.by_tuple, Coded(keys + 0.0), [hazards]))

    def merge(self, state: State, groups: Groups) -> State:
        lost = np.zeros(groups.count)
        np.maximum.at(lost, groups.ids, state[0].columns[0])
        return _tidy(lost, _pooled(state[1], groups, lost))

    def is_valid(self, state: State) -> bool:
        plain = state[1].value_column.dictionary is None
        return (
            plain and in_range(*state[0].columns, limit=_MANTISSA) and in_range(*state[1].columns)
        )

    def estimate(self, held: EstimateInput, asked: Settings) -> Columns:
        (lost,), block = held.state[0].columns, held.state[1]
        rows, (hazards,), keys = block.rows, block.columns, block.value_column.numbers
        chances = np.exp(-rows.exclusive_cumsum(hazards)) * -np.expm1(-hazards)
        chances /= rows.repeat(rows.sums(chances))
        undefined = np.where(held.has_text | (rows.lengths == 0), np.nan, 0)
        others = (keys.view(np.int64) | rows.repeat(_masks(lost))).view(np.float64)
        low, high = (
            rows.sums(chances * end(self._SIGN * keys, self._SIGN * others)) + undefined
            for end in (np.minimum, np.maximum)
        )
        return bounded(self.name, low + (high - low) / 2, low, high)


def _tidy(lost: Floats, block: Block) -> State:
    hazards = np.minimum(block.columns[0], 2 * _REACH)
    matters = block.rows.exclusive_cumsum(hazards) < _REACH
    block = Block(block.rows, [hazards], block.values)
    if not matters.all():
        block = block.entries(block.rows.keep(matters), matters.nonzero()[0])
    if block.rows.widest > EXACT_VALUES:
        lost = lost.copy()
        for row in (block.rows.lengths > EXACT_VALUES).nonzero()[0].tolist():
            lost[row] = _bits_to_lose(block.slice(row, row + 1).value_column.numbers)
        block = _pooled(block, Groups(np.arange(len(block)), len(block)), lost)
    return Block.single(lost), block


def _bits_to_lose(keys: Floats) -> int:
    def fits(bits: int) -> bool:
        return len(run_starts(keys.view(np.int64) >> bits)) <= EXACT_VALUES

    return bisect_left(range(_MANTISSA), True, key=fits)


def _pooled(block: Block, groups: Groups, lost: Floats) -> Block:
    entries, keys = groups.repeat(block.rows), block.value_column.numbers
    if lost.any():
        keys = (keys.view(np.int64) & ~_masks(lost)[entries.ids]).view(np.float64) + 0.0
    return Block.by_value(entries, Coded(keys), block.columns)


def _masks(bits: Floats) -> Ints:
    return (1 << bits.astype(np.int64)) - 1


class Min(_Extreme):
    name, _SIGN = "min", 1
    charts = (Chart("min", "Minimum", "expected least value", level=True, if_any=True),)


class Max(_Extreme):
    name, _SIGN = "max", -1
    charts = (Chart("max", "Maximum", "expected greatest value", level=True, if_any=True),)


class MinSketch(Sketch, tag=b"m"):
    """The least present value, over the worlds that hold any; undefined once one is a label."""

    _AGGREGATE = Min

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> Estimate:
        return self.estimate_from(self._fields())


class MaxSketch(Sketch, tag=b"M"):
    """The greatest present value, likewise.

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
        return self.estimate_from(self._fields())
