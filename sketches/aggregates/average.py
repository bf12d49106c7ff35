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
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from ..items.batch import Items
from ..kernels.arrays import Floats
from ..kernels.wire import Reader, Writer
from ..sketch import Estimate, Sketch, finite

_SERIES_FROM = 64
_TERMS = 12
_REACH = 36
"""The integrand is below exp(-COUNT t), so past t = _REACH / COUNT it is lost in rounding."""
_NEGLIGIBLE = 1e-20
_CHUNK = 8192
"""Items whose powers fit in the processor's cache."""

_ORDERS = np.arange(float(_TERMS))
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)
_NODES = (_NODES[:, None] + 1) / 2
_NODE_POWERS = _NODES**_ORDERS
_EXPONENT_TERMS = -_NODE_POWERS * _NODES / (_ORDERS + 1)
_NO_POWER_SUMS = np.zeros((2, _TERMS))
_NO_ITEMS = np.array([[1.0], [0.0]])


@dataclass(frozen=True, slots=True)
class AvgEstimate(Estimate):
    """`p_empty` is the probability that no item is present, and so that there is no average."""

    p_empty: float = 1.0


class AvgSketch(Sketch):
    """The average over the worlds that hold any item; undefined once any value is a label.

    >>> sketch = AvgSketch()
    >>> sketch.update(Items.from_dicts([{10: 1.0}, {100: 0.5}]))
    >>> sketch.estimate().value  # SUM / COUNT would be 40
    32.5
    """

    def __init__(self) -> None:
        self._log_empty = 0.0
        self._power_sums: Floats | None = _NO_POWER_SUMS  # P and S; None with labels
        self._table: Floats | None = _NO_ITEMS  # A and B; None once the series has taken over

    def estimate(self) -> AvgEstimate:
        value = None
        if self._power_sums is not None and self._log_empty < 0:
            with np.errstate(over="ignore", invalid="ignore"):
                if self._table is None:
                    value = _series(self._power_sums) / -math.expm1(self._log_empty)
                else:
                    a, b = self._table[:, 1:]
                    value = float((b / np.arange(1, len(b) + 1)).sum() / a.sum())
        value = finite(value)
        return AvgEstimate(value, value, value, p_empty=math.exp(self._log_empty))

    def _update(self, items: Items) -> None:
        masses = items._masses
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if self._log_empty > -800:  # Below that, its exponential is 0 whatever follows.
                self._log_empty += float(np.log1p(-masses).sum())
            if self._power_sums is None or items._label_count:
                self._power_sums = self._table = None
                return
            self._add_power_sums(self._power_sums + _power_sums(items))
            if self._table is not None:
                self._table = _convolve(self._table, _table_of(masses, items._means))

    def _merge(self, other: Self) -> None:
        self._log_empty += other._log_empty
        if self._power_sums is None or other._power_sums is None:
            self._power_sums = self._table = None
            return
        self._add_power_sums(self._power_sums + other._power_sums)
        if self._table is not None and other._table is not None:
            self._table = _convolve(self._table, other._table)

    def _add_power_sums(self, total: Floats) -> None:
        self._power_sums = total
        if total[0, 0] >= _SERIES_FROM:
            self._table = None

    def _write(self, out: Writer) -> None:
        width = 0 if self._table is None else self._table.shape[1]
        out.fields("d?H", self._log_empty, self._power_sums is not None, width)
        for part in (self._power_sums, self._table):
            if part is not None:
                out.array(part)

    def _read(self, source: Reader) -> None:
        self._log_empty, numeric, width = source.fields("d?H")
        source.require(self._log_empty <= 0, "a probability of at most 1")
        self._power_sums = self._table = None
        if numeric:
            counts = source.weights(_TERMS)
            self._power_sums = np.array([counts, source.array(_TERMS)])
            source.require((counts[0] < _SERIES_FROM) == (width > 0), "a table for a small count")
            if width:
                self._table = np.array([source.weights(width), source.array(width)])


def _power_sums(items: Items) -> Floats:
    masses, means = items._masses, items._means
    if items._certain:
        return np.array([[len(masses)], [means.sum()]]).repeat(_TERMS, axis=1)
    sums = np.zeros((2, _TERMS))
    terms = _terms_needed(float(masses.sum())) if len(masses) > _CHUNK else _TERMS
    factors = np.array([masses, means])[:, None]
    for start in range(0, len(masses), _CHUNK):
        p = masses[start : start + _CHUNK]
        powers = np.empty((terms, len(p)))
        powers[0] = 1
        for lower, higher in pairwise(powers):
            np.multiply(lower, p, higher)
        sums[:, :terms] += np.vecdot(factors[..., start : start + _CHUNK], powers)
    return sums


def _terms_needed(count: float) -> int:
    """Term r adds a share of at most r! / COUNT^r, and merges only make COUNT larger."""
    return next((r for r in range(1, _TERMS) if math.factorial(r) < 1e-16 * count**r), _TERMS)


def _series(power_sums: Floats) -> float:
    """By Gauss-Legendre quadrature, with t = end · node."""
    end = _REACH / power_sums.item(0)
    counts, sums = power_sums * end**_ORDERS
    integrand = np.exp(_EXPONENT_TERMS.dot(counts) * end) * _NODE_POWERS.dot(sums)
    return float(integrand.dot(_NODE_WEIGHTS)) * end / 2


def _table_of(masses: Floats, means: Floats) -> Floats:
    """A and B of a batch: a tree of convolutions, with each level done for all pairs at once."""
    tables = np.zeros((2, 2, 1 << (len(masses) - 1).bit_length()))  # A or B, z, item
    tables[0, 1, : len(masses)] = masses
    tables[0, 0] = 1 - tables[0, 1]
    tables[1, 1, : len(masses)] = means
    while half := tables.shape[2] // 2:
        width = tables.shape[1]
        padded = np.zeros((2, 3 * width - 2, half))
        padded[:, width - 1 : 2 * width - 1] = tables[:, :, half:]
        # A view in which shifts[k, z, j] is padded[k, z + j].
        k, z, pair = padded.strides
        shifts = np.ndarray((2, 2 * width - 1, width, half), float, padded, 0, (k, z, z, pair))
        a, b = tables[:, ::-1, :half]
        tables = np.einsum("kzjp,jp->kzp", shifts, a)
        tables[1] += np.einsum("zjp,jp->zp", shifts[0], b)
        if width > 4:
            tables = _trim(tables)
    return tables[:, :, 0]


def _convolve(left: Floats, right: Floats) -> Floats:
    if left is _NO_ITEMS:
        return _trim(right)
    a = np.convolve(left[0], right[0])
    return _trim(np.array([a, np.convolve(left[0], right[1]) + np.convolve(left[1], right[0])]))


def _trim(tables: Floats) -> Floats:
    """Drop the counts that are negligible next to Pr[Z > 0], however small that is.

    One more is kept, because an item's share of B[z] is in proportion to A[z - 1].
    """
    a = tables[0]
    matters = (a > _NEGLIGIBLE * a[1:].sum(axis=0)).nonzero()[0]
    return tables[:, : matters.max(initial=0) + 2]
