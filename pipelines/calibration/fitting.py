"""Fit a calibration by maximum likelihood, with Newton's method and conjugate gradients.

The loss is convex. At its minimum, each value's expected count equals its observed one but for the
pull of the prior, which is what counts need.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...sketches import Items, TruthSketch
from ...sketches.items.batch import ABSENT, UNKNOWN
from ...sketches.kernels.arrays import Floats, Mask
from .mapping import Calibration, LogScores
from .outcomes import occurred, truth_classes
from .reference import Reference

_MAX_BIASES = 2000
_MIN_MENTIONS = 2
"""A value that is expected or observed fewer times gets no bias of its own."""
_SHARED_PRIOR, _OWN_PRIOR = 0.01, 1.0
"""The precision of normal priors around no change: on the slope and intercept, and on each bias."""
_FLOORS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-12)
_NEWTON_STEPS, _GRADIENT_STEPS = 50, 40


def fit(items: Items) -> Calibration:
    """Fit a calibration to the items whose outcome `Items.with_truth` gave.

    Raises:
        ValueError: No outcome is known, or all are the same.

    >>> items = Items.from_dicts([{"car": 0.9}] * 1000)
    >>> calibration = fit(items.with_truth(["car", "nothing"] * 500))
    >>> round(calibration.apply(items).to_dicts()[0]["car"], 3)
    0.5
    """
    if not (classes := truth_classes(items)):
        raise ValueError("no item's outcome is known; give them with Items.with_truth")
    if len(classes) == 1:
        raise ValueError(f"every known outcome is the same, {classes[0]}, so nothing can be fitted")
    known = items.take((items.outcomes != UNKNOWN).nonzero()[0])
    calibration = maximize_likelihood(known)
    return replace(calibration, reference=Reference.of(known, calibration.apply(known)))


def maximize_likelihood(items: Items) -> Calibration:
    """`fit` without its checks and its reference, for items whose outcomes are all known."""
    values = truth_figures(items)["values"]
    common = [v["value"] for v in values if v["checked_count"] + v["observed"] >= _MIN_MENTIONS]
    widths = items.rows.lengths[items.rows.lengths > 0]
    start = Calibration(
        biases=dict.fromkeys(map(str, common[:_MAX_BIASES]), 0.0),
        alternatives=(int(widths.min()), int(widths.max())) if len(widths) else None,
    )
    # Only a model that has called something impossible which then occurred needs a floor.
    floor_absence = bool(ruled_out_absence(items).any())
    if not (floor_absence or (items.probs[occurred(items)] < _FLOORS[-1]).any()):
        return _Likelihood(items, start).maximize()[1]
    # Lower the floor for as long as the loss falls. Each fit starts from the one before.
    least_loss, best = np.inf, start
    for floor in _FLOORS:
        start = replace(best, floor=floor, absence_floor=floor * floor_absence)
        loss, fitted = _Likelihood(items, start).maximize()
        if loss >= least_loss:
            break
        least_loss, best = loss, fitted
    return best


def ruled_out_absence(items: Items) -> Mask:
    """The items in which nothing listed occurred, although their probabilities add up to 1."""
    return (items.outcomes == ABSENT) & (1 - items.presence < _FLOORS[-1])


def truth_figures(items: Items) -> dict[str, Any]:
    """`TruthSketch`'s estimate for these items alone."""
    sketch = TruthSketch()
    sketch.update(items)
    return sketch.estimate()


class _Likelihood:
    """The posterior of a calibration's slope, intercept and biases, with its floors held fixed.

    A vector of parameters holds the slope less 1, the intercept, and then each bias. Throughout,
    `q` is the calibrated probability of each alternative, and `q0` that of each item's absence.
    """

    def __init__(self, items: Items, start: Calibration) -> None:
        self._start, self._scores = start, LogScores(items, start)
        self._bias_indices = start.bias_indices(items.values)
        self._occurred, self._absent = occurred(items), items.outcomes == ABSENT
        self._prior = np.array([_SHARED_PRIOR] * 2 + [_OWN_PRIOR] * len(start.biases))

    def maximize(self) -> tuple[float, Calibration]:
        """The least loss, and the calibration that has it."""
        start = self._start
        parameters = np.array([start.slope - 1, start.intercept, *start.biases.values()])
        loss, q, q0 = self._loss(parameters)
        for _ in range(_NEWTON_STEPS):
            gradient = self._by_parameter(q - self._occurred, q0 - self._absent)
            gradient += self._prior * parameters
            step = self._newton_step(gradient, q, q0)
            if (gain := float(gradient @ step)) < 1e-6:
                break
            for share in 0.5 ** np.arange(60):  # A backtracking line search.
                if (tried := self._loss(parameters - share * step))[0] <= loss - share * gain / 4:
                    parameters, (loss, q, q0) = parameters - share * step, tried
                    break
            else:
                break
        slope, intercept, *own = (float(f"{x:.7g}") for x in (1 + parameters[0], *parameters[1:]))
        biases = dict(zip(start.biases, own, strict=True))
        return loss, replace(start, slope=slope, intercept=intercept, biases=biases)

    def _loss(self, parameters: Floats) -> tuple[float, Floats, Floats]:
        """The negative log posterior, with `q` and `q0`."""
        q, q0 = self._scores.softmax(1 + parameters[0], self._biases(parameters))
        likelihoods = np.maximum(np.concatenate([q[self._occurred], q0[self._absent]]), 1e-300)
        return float(self._prior @ parameters**2 / 2 - np.log(likelihoods).sum()), q, q0

    def _biases(self, parameters: Floats) -> Floats:
        """Each alternative's bias: the intercept, and its value's own."""
        return parameters[1] + np.append(parameters[2:], 0)[self._bias_indices]

    def _by_parameter(self, present: Floats, absent: Floats, power: int = 1) -> Floats:
        """For each parameter, the sum of weight * (∂ score / ∂ parameter) ** power.

        `present` has a weight for each alternative, and `absent` one for each item's absence.
        """
        logs, absent_logs = self._scores.logs**power, self._scores.absent_logs**power
        slope = (present * logs).sum() + (absent * absent_logs).sum()
        own = np.bincount(self._bias_indices, present, len(self._start.biases) + 1)[:-1]
        return np.concatenate([[slope, present.sum()], own])

    def _newton_step(self, gradient: Floats, q: Floats, q0: Floats) -> Floats:
        """Solve Hessian · step = gradient by preconditioned conjugate gradients."""
        scores, rows = self._scores, self._scores.rows

        def hessian_product(direction: Floats) -> Floats:
            # How each score moves along the direction, and each item's mean of those moves.
            present = direction[0] * scores.logs + self._biases(direction)
            absent = direction[0] * scores.absent_logs
            mean = rows.sums(q * present) + q0 * absent
            covariance = self._by_parameter(q * (present - rows.repeat(mean)), q0 * (absent - mean))
            return covariance + self._prior * direction

        diagonal = self._by_parameter(q * (1 - q), q0 * (1 - q0), power=2) + self._prior
        step, residual = np.zeros(len(gradient)), gradient
        direction = residual / diagonal
        first_norm = norm = float(residual @ direction)
        for _ in range(_GRADIENT_STEPS):
            if norm <= 1e-4 * first_norm:
                break
            product = hessian_product(direction)
            length = norm / float(direction @ product)
            step, residual = step + length * direction, residual - length * product
            norm, last_norm = float(residual @ (residual / diagonal)), norm
            direction = residual / diagonal + norm / last_norm * direction
        return step
