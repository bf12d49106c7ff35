"""Corrected counts: a value's real count, with a 95% interval, from the truth of a random few.

This is the regression estimator of survey sampling, also known as prediction-powered inference
(Angelopoulos et al., "Prediction-powered inference", Science 2023). The checked items show how far
the probabilities are from the truth, and that error is scaled up to the unchecked ones.

Guarantee: nothing is assumed of the probabilities, only that the checked items are a uniform random
sample. The interval is a normal approximation, widened for the errors that the sample happened not
to hold. That widening is unproved; `benchmarks/real_counts.py` measures how often it holds.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Floats

MIN_CHECKED = 30
"""With fewer checked items there is no estimate, unless every item is checked."""

_Z = 1.96
_UNSEEN = _Z**2 / 2
"""How many unseen errors the interval allows for, as Wilson's interval for a proportion does."""


class SampleSums(NamedTuple):
    """Sums over the checked items, of a value's probability p, and of y = 1 if it occurred."""

    n: Floats
    p: Floats
    pp: Floats
    y: Floats
    py: Floats


def corrected_counts(
    items: Floats, expected: Floats, squares: Floats, sample: SampleSums
) -> tuple[Floats, Floats, Floats]:
    """The estimate of each real count, and the low and high end of its interval; NaN if undefined.

    `items`, `expected` and `squares` are the number of items and the value's Σp and Σp², checked
    items included.
    """
    n, p, pp, y, py = sample
    unchecked = items - n
    variance, covariance = np.maximum(pp - p * p / n, 0), py - p * y / n
    # The ones pull the slope towards 1, trusting the model, where the sample says little.
    slope = ((covariance + 1) / (variance + 1)).clip(0, 1)
    # The best slope is at most the value's real share over the variance of p among all items, so a
    # rare value's false alarms earn no trust. The share is taken generously from the sample.
    most_share = (1.5 * y + 0.5) / n
    population_variance = (squares - expected**2 / items) / items
    slope = np.minimum(slope, most_share / np.maximum(population_variance, most_share))
    residual = np.maximum(y - y * y / n - 2 * slope * covariance + slope**2 * variance, 0)
    estimate = y + unchecked * (y - slope * p) / n + slope * (expected - p)

    scale, shift = np.sqrt(items * unchecked) / n, _UNSEEN * np.sqrt(unchecked / items)
    # An unseen miss adds 1 to the count, and an unseen false alarm takes away `slope`.
    above = scale * (shift + _Z * np.sqrt(residual + _UNSEEN / 2))
    below = scale * (shift * slope + _Z * np.sqrt(residual + _UNSEEN * slope**2 / 2))
    defined = (unchecked >= 0) & ((n >= MIN_CHECKED) | (unchecked == 0))

    def possible(counts: Floats) -> Floats:
        return np.where(defined, counts.clip(y, y + unchecked), np.nan)

    return possible(estimate), possible(estimate - below), possible(estimate + above)
