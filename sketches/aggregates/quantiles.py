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
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..items.frequencies import Frequencies
from ..kernels.arrays import NO_FLOATS, Floats, Ints, group_sums
from ..kernels.wire import Reader, Writer
from ..limits import RANK_ERROR, check_quantile, check_rank_error
from ..sketch import UNDEFINED, Estimate
from ..tiered import TieredSketch

_SLACK = 1 - 1e-12
"""A cumulative count that equals the target must not miss it by rounding."""


class _Ranks(NamedTuple):
    """Ascending values, the least and the greatest always among them."""

    values: Floats
    below: Floats
    up_to: Floats

    @staticmethod
    def of(table: Frequencies) -> _Ranks:
        values, weights = table.values.numbers, table.weights
        if not (values[1:] > values[:-1]).all():
            values, (weights,) = group_sums(values, weights)
        running = np.zeros(len(values) + 1)
        weights.cumsum(out=running[1:])
        return _Ranks(values, running[:-1], running[1:])

    @property
    def total(self) -> float:
        return float(self.up_to[-1]) if len(self.values) else 0.0

    def merge(self, other: _Ranks) -> _Ranks:
        values = np.union1d(self.values, other.values)
        below = up_to = np.zeros(len(values))
        for side in (self, other):
            below = below + np.append(side.below, side.total)[side.values.searchsorted(values)]
            up_to = up_to + np.append(0, side.up_to)[side.values.searchsorted(values, "right")]
        return _Ranks(values, below, up_to)

    def thin(self, error: float) -> _Ranks:
        """The fewest values whose gaps stay within 2 · error · COUNT."""
        if len(self.values) < 3:
            return self
        beyond = self.below.searchsorted(self.up_to + 2 * error * self.total).tolist()
        kept = [0]
        while (at := kept[-1]) < len(beyond) - 1:
            kept.append(max(at + 1, beyond[at] - 1))
        return self._take(np.array(kept))

    def sample(self, error: float) -> _Ranks:
        """As `thin`, for exact ranks: the values at evenly spaced ranks, however many there are."""
        if 2 * error * len(self.values) <= 1:
            return self
        ranks = np.linspace(0, self.total, math.ceil(1 / (2 * error)) + 1)[:-1]
        return self._take(np.union1d(self.up_to.searchsorted(ranks), [len(self.values) - 1]))

    def _take(self, kept: Ints) -> _Ranks:
        return _Ranks(self.values[kept], self.below[kept], self.up_to[kept])

    def quantile(self, share: float) -> Estimate:
        target = share * self.total * _SLACK
        high = int(self.up_to.searchsorted(target))
        best = low = min(high, max(0, int(self.below.searchsorted(target)) - 1))
        if low < high:
            span = slice(low, high + 1)
            best += int(np.maximum(self.below[span] - target, target - self.up_to[span]).argmin())
        return Estimate(self.values.item(best), self.values.item(low), self.values.item(high))


_NO_RANKS = _Ranks(NO_FLOATS, NO_FLOATS, NO_FLOATS)


class QuantilesSketch(TieredSketch):
    """Any quantile, always within `rank_error` · COUNT ranks; undefined once a value is a label.

    >>> from probstream.sketches import Items
    >>> sketch = QuantilesSketch()
    >>> sketch.update(Items.from_dicts([{value: 0.01} for value in range(101)]))
    >>> sketch.estimate().value, sketch.estimate(0.25).value
    (50.0, 25.0)
    """

    _SETTINGS: ClassVar = {"rank_error": "d"}

    def __init__(self, rank_error: float = RANK_ERROR) -> None:
        check_rank_error(rank_error)
        self.rank_error = rank_error
        self._ranks: _Ranks | None = _NO_RANKS  # None with labels
        self._absorbed = 0

    def estimate(self, quantile: float = 0.5) -> Estimate:
        """`low` and `high` are values between which the true quantile is certain to lie."""
        return self.estimates([quantile])[0]

    def estimates(self, quantiles: Sequence[float]) -> list[Estimate]:
        for quantile in quantiles:
            check_quantile(quantile)
        ranks = self._current()
        return [UNDEFINED if ranks is None else ranks.quantile(q) for q in quantiles]

    def histogram(self, bins: int = 40) -> tuple[list[float], list[float]] | None:
        """Edges of equal bins from the least value to the greatest, and the expected count in each.

        Each count is within 2 · rank_error · COUNT.
        """
        ranks = self._current()
        if ranks is None:
            return None
        least, greatest = ranks.values[0], ranks.values[-1]
        shares = np.linspace(0, 1, bins + 1 if least < greatest else 2)
        edges = np.maximum.accumulate(least * (1 - shares) + greatest * shares)
        after = ranks.values.searchsorted(np.minimum(edges[1:-1], greatest))
        inner = (ranks.below[after] + np.append(0, ranks.up_to)[after]) / 2
        return edges.tolist(), np.diff(inner, prepend=0, append=ranks.total).tolist()

    def _current(self) -> _Ranks | None:
        ranks = self._ranks
        if self._exact is not None:
            ranks = None if self._exact.has_text else _Ranks.of(self._exact)
        return ranks if ranks is not None and ranks.total > 0 else None

    def _absorb(self, table: Frequencies) -> None:
        if self._ranks is None or table.has_text:
            self._ranks = None
        else:
            self._add_ranks(_Ranks.of(table).sample(self._budget(len(table)) / 2), len(table))

    def _merge_approximate(self, other: Self) -> None:
        self._add_ranks(other._ranks, other._absorbed)

    def _add_ranks(self, ranks: _Ranks | None, absorbed: int) -> None:
        self._absorbed += absorbed
        if self._ranks is None or ranks is None:
            self._ranks = None
        else:
            self._ranks = self._ranks.merge(ranks).thin(self._budget(self._absorbed))

    def _budget(self, absorbed: int) -> float:
        """The error to allow so far. It grows with the input, so every merge has some to spend."""
        level = math.log2(max(1.0, absorbed * self.rank_error))
        return self.rank_error * level / (level + 8)

    def _write_approximate(self, out: Writer) -> None:
        ranks = self._ranks or _NO_RANKS
        out.fields("?QI", self._ranks is not None, self._absorbed, len(ranks.values))
        for column in ranks:
            out.array(column)

    def _read_approximate(self, source: Reader) -> None:
        numeric, self._absorbed, count = source.fields("?QI")
        ranks = _Ranks(source.array(count), source.weights(count), source.weights(count))
        ordered = all((column[1:] >= column[:-1]).all() for column in ranks)
        source.require(ordered and np.isfinite(ranks.values).all(), "ascending ranks")
        source.require(self._absorbed < 2**62, "a plausible number of values")
        self._ranks = ranks if numeric else None
