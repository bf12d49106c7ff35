"""AVG = E[Y / Z | Z > 0], for the sum Y and the count Z of a world. It is not SUM / COUNT.

Guarantee: exact while COUNT is below 64, and within 1e-9 from there. That error is measured and
not proved; the series is usually within 1e-12.

Below 64 the state is the tables A[z] = Pr[Z = z] and B[z] = E[Y; Z = z], which merge by
convolution. From 64 on it is only power sums, which merge by addition. With p the probability that
an item is present and s its expected value, P_r = Σ p^r and S_r = Σ s p^r, and

    E[Y / Z; Z > 0] = ∫₀¹ exp(-Σ P_r t^r / r) · Σ S_r t^r dt

Invariant: a summary without labels always has its power sums, and has its tables exactly while
COUNT is below 64. COUNT never falls, so a table that was dropped is never needed again.

Source: the tables are the paper's Lemma 2, and the series' first term is the SUM / COUNT of its
Lemma 1. Power sums are after Jayram, McGregor, Muthukrishnan and Vee (PODS 2007).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..kernels import convolution
from ..kernels.arrays import Floats, Mask
from ..kernels.grouping import Groups
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Chart, EstimateInput, GroupedItems, in_range
from ..table.block import Block, BlockLayout, State
from ..table.columns import Columns
from ..table.settings import Settings

_SERIES_FROM = 64
"""The COUNT from which the tables are dropped and the series takes over."""
_TERMS = 12
_REACH = 36
"""The integrand is below exp(-COUNT t), so past t = _REACH / COUNT it is lost in rounding."""
_CHUNK = 8192
"""How many items' powers fit in the processor's cache."""

# Gauss-Legendre nodes on [0, 1] as a column, their powers t^r, and -t^(r + 1) / (r + 1).
_ORDERS = np.arange(float(_TERMS))
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)
_NODES = (_NODES[:, None] + 1) / 2
_NODE_POWERS = _NODES**_ORDERS
_EXPONENT_TERMS = -_NODE_POWERS * _NODES / (_ORDERS + 1)


class Avg(Aggregate):
    """AVG. Its three blocks are log Pr[Z = 0], the power sums P and S, and the tables A and B."""

    name = "avg"
    layout = (BlockLayout.single(1), BlockLayout(2 * _TERMS, most=1), BlockLayout(2, most=1000))
    charts = (Chart("avg", "Average", "expected mean value", level=True, if_any=True),)

    def update(self, batch: GroupedItems) -> State:
        items, groups = batch.items, batch.by_item
        log_empty = Block.single(_log_p_empty(batch))
        if batch.has_text.all():
            return log_empty, *(layout.empty(batch.count) for layout in self.layout[1:])
        sums = _power_sums(batch)
        by_table = ~batch.has_text & (sums[0] < _SERIES_FROM)
        members, chosen = groups.members(by_table)
        presence, means = items.presence[chosen], items.expected_values[chosen]
        tables = convolution.of_items(members, presence, means)
        return log_empty, Block.where(~batch.has_text, sums), _as_block(by_table, tables)

    def merge(self, state: State, groups: Groups) -> State:
        log_empty, power_sums, tables = state[0].sum_by_group(groups), *state[1:]
        numeric = ~groups.any(power_sums.rows.lengths == 0)
        if not numeric.any():
            return log_empty, *(layout.empty(groups.count) for layout in self.layout[1:])
        power_sums = power_sums.sum_by_group(groups).mask_rows(numeric)
        by_table = numeric & (power_sums.dense(0) < _SERIES_FROM)
        members, chosen = groups.members(by_table)
        parts = tables.take(chosen)
        merged = convolution.of_tables(members, parts.rows, np.array(parts.columns), 0 * chosen)
        return log_empty, power_sums, _as_block(by_table, merged)

    def is_valid(self, state: State) -> bool:
        log_empty, power_sums, tables = state
        by_table = (power_sums.rows.lengths > 0) & (power_sums.dense(0) < _SERIES_FROM)
        invariant = (by_table == (tables.rows.lengths > 0)).all()
        plausible = in_range(np.array(power_sums.columns[:_TERMS]), tables.columns[0])
        return bool(invariant and plausible and (log_empty.columns[0] <= 0).all())

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        (log_empty,), power_sums, tables = data.state[0].columns, *data.state[1:]
        rows, (a, b) = tables.rows, tables.columns
        # AVG = Σ B[z] / z over Σ A[z], both for z > 0.
        z = np.arange(len(a)) - rows.repeat(rows.offsets[:-1])
        values = rows.sums(np.where(z > 0, b / z, 0)) / rows.sums(a * (z > 0))
        if (by_series := (power_sums.rows.lengths > 0) & (rows.lengths == 0)).any():
            integrals = _series(np.array(power_sums.mask_rows(by_series).columns))
            values[by_series] = integrals / -np.expm1(log_empty[by_series])
        return {"avg": values, "p_empty": np.exp(log_empty)}


def _log_p_empty(batch: GroupedItems) -> Floats:
    """For each summary, the logarithm of the probability that no item is present."""
    presence = batch.items.presence
    if batch.count == 1 and presence[:_CHUNK].sum() > 800:
        return np.array([-np.inf])  # exp(-800) is already 0 as a double.
    return batch.by_item.sums(np.log1p(-presence))


def _power_sums(batch: GroupedItems) -> Floats:
    """P_1 to P_12 and then S_0 to S_11, as a matrix with a column for each summary."""
    items, groups = batch.items, batch.by_item
    presence, means = items.presence, items.expected_values
    if items.is_certain:
        return np.array([groups.rows.lengths, groups.sums(means)], float).repeat(_TERMS, axis=0)
    sums = np.zeros((2, _TERMS, batch.count))
    terms = _terms_needed(groups.sums(presence).min(initial=0 if batch.count == 0 else np.inf))
    # `factors` holds p and s, with the items in the order of their groups.
    factors = np.array([presence[groups.order], means[groups.order]])
    offsets = groups.rows.offsets
    for start in range(0, len(presence), _CHUNK):
        part = factors[:, start : start + _CHUNK]
        powers = np.empty((terms, part.shape[1]))
        powers[0] = 1  # `powers[r]` is p^r for each item of the chunk.
        for lower, higher in pairwise(powers):
            np.multiply(lower, part[0], higher)
        if batch.count == 1:
            sums[:, :terms, 0] += np.vecdot(part[:, None], powers)
            continue
        # Add each group's share of this chunk to that group's sums.
        bounds = (offsets - start).clip(0, part.shape[1])
        touched = (bounds[1:] > bounds[:-1]).nonzero()[0]
        sums[:, :terms, touched] += np.add.reduceat(part[:, None] * powers, bounds[touched], axis=2)
    return sums.reshape(2 * _TERMS, batch.count)


def _terms_needed(count: float) -> int:
    """How many terms of the series matter at that COUNT.

    Term r adds a share of at most r! / COUNT^r, and merges only make COUNT larger.
    """
    return next((r for r in range(1, _TERMS) if math.factorial(r) < 1e-16 * count**r), _TERMS)


def _series(power_sums: Floats) -> Floats:
    """E[Y / Z; Z > 0] for each column of power sums, by quadrature on [0, _REACH / COUNT]."""
    ends = _REACH / power_sums[0]
    counts, sums = power_sums.reshape(2, _TERMS, -1) * ends ** _ORDERS[:, None]
    exponents = np.einsum("nr,rs->ns", _EXPONENT_TERMS, counts) * ends
    integrands = np.exp(exponents) * np.einsum("nr,rs->ns", _NODE_POWERS, sums)
    return np.einsum("n,ns->s", _NODE_WEIGHTS, integrands) * ends / 2


def _as_block(by_table: Mask, found: Iterator[convolution.CountTables]) -> Block:
    """The block of A and B. A summary that needs a table and got no item has A[0] = 1."""
    no_items = Block.where(by_table, [np.ones(len(by_table)), np.zeros(len(by_table))])
    return no_items.scatter((one.chosen, Block(one.rows, tuple(one.columns))) for one in found)


@dataclass(frozen=True, slots=True)
class AvgEstimate(Estimate):
    """An `Estimate` of the average, with `p_empty`: the probability that no item is present.

    The average is over the other worlds. The paper counts an empty world as 0, so its AVG is
    `value * (1 - p_empty)`.

    >>> from probstream.sketches import Items
    >>> sketch = AvgSketch()
    >>> sketch.update(Items.from_dicts([{20: 0.5}]))
    >>> sketch.estimate()
    AvgEstimate(value=20.0, low=20.0, high=20.0, stddev=None, p_empty=0.5)
    """

    p_empty: float = 1.0


class AvgSketch(Sketch, tag=b"a"):
    """The expected average of the present values, over the worlds in which any is present.

    It is exact below an expected count of 64, and within 1e-9 from there, in bounded space. The
    average is undefined once any value is a label.

    >>> from probstream.sketches import Items
    >>> sketch = AvgSketch()
    >>> sketch.update(Items.from_dicts([{10: 1.0}, {100: 0.5}]))
    >>> sketch.estimate().value  # Half the worlds average 10, half 55. SUM / COUNT would be 40.
    32.5
    """

    _AGGREGATE = Avg

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> AvgEstimate:
        """The expected average, and the probability that there is none."""
        return self.estimate_from(self._fields())

    def estimate_from(self, fields: dict[str, Any]) -> AvgEstimate:
        return AvgEstimate(fields["avg"], fields["avg"], fields["avg"], p_empty=fields["p_empty"])
