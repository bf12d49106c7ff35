"""Drift: how far each summary's distribution lies from an earlier one, and whether by chance.

The two summaries hold different items, so a change is judged against the variance of the
probabilities over items, and not against a result's `stddev`. That needs no state of its own, since
Σp² = Σp - Σp(1 - p). The tests take items to be independent. Where a sketch is approximate, they
use the least change that its bounds allow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ....sketches.aggregates.quantiles import RankBounds
from ....sketches.items.values import DictionaryEncoded
from ....sketches.kernels.arrays import Floats, Mask
from ....sketches.kernels.grouping import Groups
from ....sketches.kernels.rows import RaggedRows
from ....sketches.table.block import Block
from ....sketches.table.table import SummaryTable

_RARE = 5
"""Values whose expected count over both summaries is below this are tested together, as one."""
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Drift:
    """The comparison of each row of one table with the same row of another. NaN is undefined.

    Attributes:
        distance: The total variation distance of labels; the Kolmogorov-Smirnov one of numbers.
        p: A bound on the chance of so large a change, if both rows came from one population.
        values: The values of either row, with three columns: the expected count now, the share
            before, and the z-score of the change in share.
        known_before: Which rows had items before, and kept their values.
        complete_now: Which rows have items now, and list all of their values.
        approximate: Which rows are past the exact tier on either side.
    """

    distance: Floats
    p: Floats
    values: Block
    known_before: Mask
    complete_now: Mask
    approximate: Mask


def compare(now: SummaryTable, before: SummaryTable) -> Drift:
    """Compare two tables of equal length, row by row. Both must be compacted."""
    current, earlier = _Side(now), _Side(before)
    comparable = (current.items > 0) & (earlier.items > 0)
    with np.errstate(all="ignore"):
        union = _union(current, earlier)
        change = _Change.of(union, current, earlier)
        distance, p = _compare_labels(union.rows, change, current, earlier)
        if (numeric := ~now.has_text & ~before.has_text).any():
            of_numbers = _compare_numbers(union, current, earlier, numeric)
            distance, p = np.where(numeric, of_numbers, (distance, p))
        _, counts_now, counts_before, _ = union.columns
        share_before, z = counts_before / change.m, change.z
    unknown = ~comparable | np.where(numeric, False, current.unlisted | earlier.unlisted)
    distance[unknown] = p[unknown] = np.nan
    values = Block(union.rows, (counts_now, share_before, z), union.values)
    known_before = (earlier.items > 0) & ~earlier.unlisted
    complete_now = (current.items > 0) & ~current.approximate
    approximate = current.approximate | earlier.approximate
    return Drift(distance, p, values, known_before, complete_now, approximate)


class _Side:
    """One table's rows, as the comparison needs them.

    `known` has the values of each row, with Σp and an upper bound on Σp². `error` is the most by
    which a row's Σp of any value may be short. `unlisted` rows have kept no values at all.
    """

    def __init__(self, table: SummaryTable) -> None:
        self.table, self.items = table, table.items.astype(np.float64)
        self.error, self.approximate = np.zeros(len(table)), np.zeros(len(table), bool)
        self.approximate[list(table.approximate)] = True
        self.unlisted = self.approximate.copy()
        counters, totals = [], {}
        for row, named in table.approximate.items():
            if top := named.get("top"):
                rows = RaggedRows(np.array([0, len(top.values)]))
                block = Block(rows, top.columns[1:], DictionaryEncoded.of(top.values))
                counters.append((np.array([row]), block))
                self.error[row], self.unlisted[row], totals[row] = top.error, False, top.total
        block = table.frequencies.scatter(counters)
        weights, _, variances = block.columns[:3]
        # Bytes of version 1 held no variances. Without them, Σp itself bounds Σp².
        *_, version_1_parts = table.header.columns
        from_version_1 = block.rows.repeat(version_1_parts > 0)
        squares = np.where(from_version_1, weights, np.maximum(weights - variances, 0))
        self.known = Block(block.rows, (weights, squares), block.values)
        self.counts = block.rows.sums(weights)
        self.counts[list(totals)] = list(totals.values())

    def ranks(self, row: int) -> RankBounds | None:
        """The ranks of a numeric row's values, or None if it has not kept them."""
        if self.approximate[row]:
            quantiles = self.table.approximate[row].get("quantiles")
            return quantiles and quantiles.ranks
        one = self.known.slice(row, row + 1)
        return RankBounds.of(one.value_column.numbers, one.columns[0])


def _union(current: _Side, earlier: _Side) -> Block:
    """The values of either side, with Σp over both, Σp of each, and Σp² over both."""
    both = Block.concat([current.known, earlier.known])
    weights, squares = both.columns
    is_current = np.arange(len(weights)) < current.known.rows.offsets[-1]
    count = len(current.items)
    entries = Groups(np.tile(np.arange(count), 2), count).repeat(both.rows)
    columns = weights, weights * is_current, weights * ~is_current, squares
    return Block.by_value(entries, both.value_column, columns)


@dataclass(frozen=True)
class _Change:
    """Changes in share between `n` items now and `m` before. Every array has one entry a value.

    `difference` is the share now less the share before. `mean` and `variance` are those of the
    value's probability over all n + m items.
    """

    difference: Floats
    mean: Floats
    variance: Floats
    n: Floats
    m: Floats

    @staticmethod
    def of(union: Block, current: _Side, earlier: _Side) -> _Change:
        total, now, before, squares = union.columns
        n, m, error_now, error_before = map(
            union.rows.repeat, (current.items, earlier.items, current.error, earlier.error)
        )
        # Of the changes that the errors allow, take the one nearest to 0.
        least = now / n - (before + error_before) / m
        greatest = (now + error_now) / n - before / m
        mean = total / (n + m)
        variance = (squares + error_now + error_before) / (n + m) - mean**2
        return _Change(np.clip(0, least, greatest), mean, variance, n, m)

    @property
    def z(self) -> Floats:
        """The z-score of each change; NaN where all items have the same probability."""
        spread = np.sqrt(self.variance * (1 / self.n + 1 / self.m))
        return np.where(self.variance > _ROUNDING * self.mean, self.difference / spread, np.nan)

    def evidence(self) -> Floats:
        """The size of each z-score, lowered to what a normal variable with the same tail has.

        With sides of equal size, z is symmetric and is left as it is. Otherwise a few items of the
        smaller side can make it large. Its tail is then taken to be that of a Poisson count with
        the greatest skewness that probabilities in [0, 1] allow, as in Bennett's inequality.
        """
        n, m = self.n, self.m
        smaller_side_rose = (self.difference > 0) == (n < m)
        jump = np.where(smaller_side_rose, 1 - self.mean, self.mean)
        skewness = np.abs(n - m) * jump / np.sqrt(n * m * (n + m) * self.variance)
        z = np.maximum(np.abs(self.z) - skewness / 2, 0)  # Less half a jump, for continuity.
        u = skewness * z
        shrinkage = np.where(u > 1e-4, 2 * ((1 + u) * np.log1p(u) - u) / u**2, 1)
        return np.nan_to_num(z * np.sqrt(shrinkage))


def _compare_labels(rows: RaggedRows, change: _Change, current: _Side, earlier: _Side) -> Floats:
    """Each row's total variation distance, and its values' least p with Bonferroni's correction."""
    n, m = current.items, earlier.items
    absence = np.nan_to_num(np.abs(current.counts / n - earlier.counts / m), posinf=0)
    distance = np.minimum((rows.sums(np.abs(change.difference)) + absence) / 2, 1)

    rare = change.mean * (change.n + change.m) < _RARE
    common = ~rare & np.isfinite(change.z)
    # A row's rare values are tested as one lump, whose variance is not stored. It is at most that
    # of a Bernoulli variable, and at most what it would be if those values always came together.
    mean = rows.sums(change.mean * rare)
    deviations = rows.sums(np.sqrt(np.maximum(change.variance, 0)) * rare)
    variance = np.minimum(mean * (1 - mean), deviations**2)
    lump = _Change(rows.sums(change.difference * rare), mean, variance, n, m)
    lump_tested = np.isfinite(lump.z) & ~current.approximate & ~earlier.approximate

    tests = rows.sums(common.astype(np.float64)) + lump_tested
    strongest = np.maximum(rows.maxima(change.evidence() * common), lump.evidence() * lump_tested)
    least_p = np.array([math.erfc(z / math.sqrt(2)) for z in strongest.tolist()])
    return np.array([distance, np.minimum(least_p * np.maximum(tests, 1), 1)])


def _compare_numbers(union: Block, current: _Side, earlier: _Side, numeric: Mask) -> Floats:
    """The Kolmogorov-Smirnov distances of the `numeric` rows' expected distributions, and p.

    The test takes each side's expected count as its size, which errs on the safe side.
    """
    rows, (_, now, before, _) = union.rows, union.columns
    n, m = rows.sums(now), rows.sums(before)
    steps = now / rows.repeat(n) - before / rows.repeat(m)
    if union.value_column.dictionary is not None:  # Plain numbers are in order already.
        steps = steps[rows.argsort(np.nan_to_num(union.value_column.numbers))]
    distance = np.minimum(rows.maxima(np.abs(rows.cumsum(steps))), 1)
    distance[(n == 0) | (m == 0)] = np.nan
    certain = distance.copy()
    for row in (numeric & (current.approximate | earlier.approximate)).nonzero()[0].tolist():
        a, b = current.ranks(row), earlier.ranks(row)
        distance[row] = certain[row] = np.nan
        if a and b and a.total and b.total:
            n[row], m[row] = a.total, b.total
            distance[row], certain[row] = _bounded_distance(a, b)
    return np.array([distance, np.minimum(2 * np.exp(-2 * certain**2 * n * m / (n + m)), 1)])


def _bounded_distance(a: RankBounds, b: RankBounds) -> tuple[float, float]:
    """The estimated Kolmogorov-Smirnov distance, and the least that the rank errors allow."""
    values = np.union1d(a.values, b.values)

    def share_up_to(ranks: RankBounds) -> tuple[Floats, Floats]:
        after = ranks.values.searchsorted(values, "right")
        low, high = np.append(0, ranks.up_to)[after], np.append(ranks.below, ranks.total)[after]
        return low / ranks.total, high / ranks.total

    (a_low, a_high), (b_low, b_high) = share_up_to(a), share_up_to(b)
    estimate = np.abs(a_low + a_high - b_low - b_high).max() / 2
    return float(estimate), float(max(0, (a_low - b_high).max(), (b_low - a_high).max()))
