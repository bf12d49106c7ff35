"""COUNT and SUM. Expectation is linear and items are independent, so both are exact."""

from __future__ import annotations

import math
from typing import Self

import numpy as np

from ..items.batch import Items
from ..kernels.arrays import dot
from ..kernels.wire import Reader, Writer
from ..sketch import Estimate, Sketch


class _Moments(Sketch):
    """A mean and a variance, which both add.

    The mean is compensated (Neumaier), so that its error does not grow with the number of merges.
    """

    def __init__(self) -> None:
        self._mean = self._lost = self._variance = 0.0

    def estimate(self) -> Estimate:
        """The expectation, with its `stddev` over possible worlds."""
        return Estimate.exact(self._mean + self._lost, math.sqrt(self._variance))

    def _add(self, mean: float, lost: float, variance: float) -> None:
        small, large = sorted((self._mean, mean), key=abs)
        self._mean += mean
        self._lost += lost + (large - self._mean + small)
        self._variance += variance

    def _merge(self, other: Self) -> None:
        self._add(other._mean, other._lost, other._variance)

    def _write(self, out: Writer) -> None:
        out.fields("ddd", self._mean, self._lost, self._variance)

    def _read(self, source: Reader) -> None:
        self._mean, self._lost, self._variance = source.fields("ddd")
        source.require(not self._variance < 0, "a variance of at least 0")


class CountSketch(_Moments):
    """How many items are present."""

    def _update(self, items: Items) -> None:
        masses = items._masses
        self._add(float(masses.sum()), 0.0, dot(masses, 1 - masses))


class SumSketch(_Moments):
    """The sum of the values that are present; undefined once any value is a label."""

    def _update(self, items: Items) -> None:
        if items._label_count:
            self._add(math.nan, 0.0, math.nan)
            return
        with np.errstate(over="ignore", invalid="ignore"):
            self._add(float(items._means.sum()), 0.0, _variance(items))


def _variance(items: Items) -> float:
    if items._certain:
        return 0.0
    means = items._means
    squares = dot(items._shares, items._numbers)
    if (variance := squares - dot(means, means)) > squares / 1000:
        return variance
    # E[X²] - mean² has cancelled, as for large values of small spread. E[(X - mean)²] cannot.
    gaps = items._rows.spread(means) - items._numbers
    return dot(gaps * gaps, items._probs) + dot((1 - items._masses) * means, means)
