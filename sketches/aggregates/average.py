"""AVG = E[Y / Z | Z > 0], for the sum Y and the count Z. It is not SUM / COUNT.

While COUNT is small this is the dynamic programme of McGregor and Muthukrishnan's Lemma 2:
A[z] = Pr[Z = z] and B[z] = E[Y; Z = z], merged by convolution. Past that it is a series in power
sums (after Jayram, McGregor, Muthukrishnan and Vee, PODS 2007). With p the probability that an
item is present and s its expected value, P_r = Σ p^r and S_r = Σ s p^r:

    E[Y / Z; Z > 0] = ∫₀¹ exp(-Σ P_r t^r / r) · Σ S_r t^r dt

The truncation of that series is measured, not proved: under 1e-12 from the switch on.
"""

from __future__ import annotations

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
from ..table.block import Block, Layout, State
from ..table.columns import Columns
from ..table.settings import Settings

_SERIES_FROM = 64
_TERMS = 12
_REACH = 36
"""The integrand is below exp(-COUNT t), so past t = _REACH / COUNT it is lost in rounding."""
_CHUNK = 8192
"""Items whose powers fit in the processor's cache."""

_ORDERS = np.arange(float(_TERMS))
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)
_NODES = (_NODES[:, None] + 1) / 2
_NODE_POWERS = _NODES**_ORDERS
_EXPONENT_TERMS = -_NODE_POWERS * _NODES / (_ORDERS + 1)


class Avg(Aggregate):
    """The state is log Pr[Z = 0]; P and S, unless there are labels; A and B until the switch."""

    name = "avg"
    layout = (Layout.single(1), Layout(2 * _TERMS, most=1), Layout(2, most=1000))
    charts = (Chart("avg", "Average", "expected mean value", level=True, if_any=True),)

    def update(self, batch: GroupedItems) -> State:
        items, groups = batch.items, batch.by_item
        log_empty = Block.single(_log_empty(batch))
        if batch.has_text.all():
            return log_empty, *(layout.empty(batch.count) for layout in self.layout[1:])
        sums = _power_sums(batch)
        small = ~batch.has_text & (sums[0] < _SERIES_FROM)
        members, chosen = groups.members(small)
        tables = convolution.of_items(
            members, items.presence[chosen], items.expected_values[chosen]
        )
        return log_empty, Block.where(~batch.has_text, sums), _tables(small, tables)

    def merge(self, state: State, groups: Groups) -> State:
        log_empty, power_sums, tables = state
        numeric = ~groups.any(power_sums.rows.lengths == 0)
        if not numeric.any():
            return log_empty.sum_by_group(groups), *(
                part.empty(groups.count) for part in self.layout[1:]
            )
        power_sums = power_sums.sum_by_group(groups).mask_rows(numeric)
        small = numeric & (power_sums.dense(0) < _SERIES_FROM)
        members, chosen = groups.members(small)
        parts = tables.take(chosen)
        merged = convolution.of_tables(members, parts.rows, np.array(parts.columns), 0 * chosen)
        return log_empty.sum_by_group(groups), power_sums, _tables(small, merged)

    def is_valid(self, state: State) -> bool:
        log_empty, power_sums, tables = state
        small = (power_sums.rows.lengths > 0) & (power_sums.dense(0) < _SERIES_FROM)
        return bool(
            (log_empty.columns[0] <= 0).all() and (small == (tables.rows.lengths > 0)).all()
        ) and in_range(np.array(power_sums.columns[:_TERMS]), tables.columns[0])

    def estimate(self, held: EstimateInput, asked: Settings) -> Columns:
        (log_empty,), power_sums, tables = held.state[0].columns, *held.state[1:]
        rows, (a, b) = tables.rows, tables.columns
        z = np.arange(len(a)) - rows.repeat(rows.offsets[:-1])
        values = rows.sums(np.where(z > 0, b / z, 0)) / rows.sums(a * (z > 0))
        if (large := (power_sums.rows.lengths > 0) & (rows.lengths == 0)).any():
            integrals = _series(np.array(power_sums.mask_rows(large).columns))
            values[large] = integrals / -np.expm1(log_empty[large])
        return {"avg": values, "p_empty": np.exp(log_empty)}


def _log_empty(batch: GroupedItems) -> Floats:
    masses = batch.items.presence
    if batch.count == 1 and masses[:_CHUNK].sum() > 800:
        return np.array([-np.inf])  # Its exponential is 0, whatever follows.
    return batch.by_item.sums(np.log1p(-masses))


def _power_sums(batch: GroupedItems) -> Floats:
    items, groups = batch.items, batch.by_item
    masses, means = items.presence, items.expected_values
    if items.is_certain:
        return np.array([groups.rows.lengths, groups.sums(means)], float).repeat(_TERMS, axis=0)
    sums = np.zeros((2, _TERMS, batch.count))
    terms = _terms_needed(groups.sums(masses).min(initial=0 if batch.count == 0 else np.inf))
    factors = np.array([masses[groups.order], means[groups.order]])
    offsets = groups.rows.offsets
    for start in range(0, len(masses), _CHUNK):
        part = factors[:, start : start + _CHUNK]
        powers = np.empty((terms, part.shape[1]))
        powers[0] = 1
        for lower, higher in pairwise(powers):
            np.multiply(lower, part[0], higher)
        if batch.count == 1:
            sums[:, :terms, 0] += np.vecdot(part[:, None], powers)
            continue
        bounds = (offsets - start).clip(0, part.shape[1])
        met = (bounds[1:] > bounds[:-1]).nonzero()[0]
        sums[:, :terms, met] += np.add.reduceat(part[:, None] * powers, bounds[met], axis=2)
    return sums.reshape(2 * _TERMS, batch.count)


def _terms_needed(count: float) -> int:
    """Term r adds a share of at most r! / COUNT^r, and merges only make COUNT larger."""
    return next((r for r in range(1, _TERMS) if math.factorial(r) < 1e-16 * count**r), _TERMS)


def _series(power_sums: Floats) -> Floats:
    """By Gauss-Legendre quadrature, with t = end · node."""
    ends = _REACH / power_sums[0]
    counts, sums = power_sums.reshape(2, _TERMS, -1) * ends ** _ORDERS[:, None]
    exponents = np.einsum("nr,rs->ns", _EXPONENT_TERMS, counts) * ends
    integrands = np.exp(exponents) * np.einsum("nr,rs->ns", _NODE_POWERS, sums)
    return np.einsum("n,ns->s", _NODE_WEIGHTS, integrands) * ends / 2


def _tables(small: Mask, found: Iterator[convolution.CountDistributions]) -> Block:
    no_items = Block.where(small, [np.ones(len(small)), np.zeros(len(small))])
    return no_items.scatter((one.chosen, Block(one.rows, tuple(one.columns))) for one in found)


@dataclass(frozen=True, slots=True)
class AvgEstimate(Estimate):
    """`p_empty` is the probability that no item is present, and so that there is no average."""

    p_empty: float = 1.0


class AvgSketch(Sketch, tag=b"a"):
    """The average over the worlds that hold any item; undefined once any value is a label.

    >>> from probstream.sketches import Items
    >>> sketch = AvgSketch()
    >>> sketch.update(Items.from_dicts([{10: 1.0}, {100: 0.5}]))
    >>> sketch.estimate().value  # SUM / COUNT would be 40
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
