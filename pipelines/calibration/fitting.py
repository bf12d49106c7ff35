"""The calibration of greatest likelihood, by Newton's method with conjugate gradients.

The loss is convex. At its least, each value's expected count equals its observed one but for the
pull of the prior, which is what counts need.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...sketches import Items, TruthSketch
from ...sketches.items.batch import ABSENT, UNKNOWN
from ...sketches.kernels.arrays import Floats, Mask
from .mapping import Calibration, Scores

_MAX_BIASES = 2000
_MENTIONS = 2
"""A value that is expected or seen fewer times gets no bias of its own."""
_SHARED_PRIOR, _OWN_PRIOR = 0.01, 1.0
"""The precision of normal priors around no change: on the slope and intercept, and on each bias."""
_FLOORS = (1e-12, 1e-6, 1e-3)
_STEPS, _INNER_STEPS = 50, 40


def fit(items: Items) -> Calibration:
    """To the items whose outcome `Items.with_truth` gave."""
    if items._outcomes is None or (items._outcomes == UNKNOWN).all():
        raise ValueError("no item's outcome is known; give them with Items.with_truth")
    items = items.take((explicable(items) & (items._outcomes != UNKNOWN)).nonzero()[0])
    truth = TruthSketch()
    truth.update(items)
    common = (
        v for v in truth.estimate()["values"] if v["checked_count"] + v["observed"] >= _MENTIONS
    )
    start = Calibration(biases={str(v["value"]): 0.0 for v in list(common)[:_MAX_BIASES]})
    # Only a model that has called something impossible which then occurred needs a floor.
    denied = (items._probs[_occurred(items)] < _FLOORS[0]).any()
    fits = [_Fit(items, replace(start, floor=floor)) for floor in (_FLOORS if denied else [0.0])]
    return min((one.solve() for one in fits), key=lambda solved: solved[0])[1]


def explicable(items: Items) -> Mask:
    """False where nothing listed occurred, and the probabilities left no room for that."""
    return (items._outcomes != ABSENT) | (items._masses < 1)


def _occurred(items: Items) -> Mask:
    assert items._outcomes is not None
    y = np.zeros(items.tuples, bool)
    y[(items._rows.offsets[:-1] + items._outcomes)[items._outcomes >= 0]] = True
    return y


class _Fit:
    """The parameters are the slope less 1, the intercept, and each bias."""

    def __init__(self, items: Items, start: Calibration) -> None:
        self._start, self._scores = start, Scores(items, start.floor)
        self._places, self._size = start.places(items._values), len(start.biases)
        self._y, self._none = _occurred(items), items._outcomes == ABSENT
        self._prior = np.array([_SHARED_PRIOR] * 2 + [_OWN_PRIOR] * self._size)

    def solve(self) -> tuple[float, Calibration]:
        at = np.zeros(len(self._prior))
        loss, q, q0 = self._loss(at)
        for _ in range(_STEPS):
            gradient = self._gathered(q - self._y, q0 - self._none) + self._prior * at
            step = self._newton(gradient, q, q0)
            if (gain := float(gradient @ step)) < 1e-6:
                break
            for share in 0.5 ** np.arange(60):
                if (tried := self._loss(at - share * step))[0] <= loss - share * gain / 4:
                    at, (loss, q, q0) = at - share * step, tried
                    break
            else:
                break
        slope, intercept, *own = (float(f"{x:.7g}") for x in (1 + at[0], *at[1:]))
        biases = dict(zip(self._start.biases, own, strict=True))
        return loss, Calibration(slope, intercept, self._start.floor, biases)

    def _loss(self, at: Floats) -> tuple[float, Floats, Floats]:
        q, q0 = self._scores.chances(1 + at[0], self._biases(at))
        came = np.concatenate([q[self._y], q0[self._none]])
        return float(self._prior @ at**2 / 2 - np.log(np.maximum(came, 1e-300)).sum()), q, q0

    def _biases(self, at: Floats) -> Floats:
        return at[1] + np.append(at[2:], 0)[self._places]

    def _gathered(self, present: Floats, absent: Floats, power: int = 1) -> Floats:
        """Those weights, added up under each parameter by how much it moves their scores."""
        logs, absent_logs = self._scores.logs**power, self._scores.absent_logs**power
        slope = (present * logs).sum() + (absent * absent_logs).sum()
        own = np.bincount(self._places, present, self._size + 1)[:-1]
        return np.concatenate([[slope, present.sum()], own])

    def _newton(self, gradient: Floats, q: Floats, q0: Floats) -> Floats:
        """Solves Hessian · step = gradient, without forming the Hessian."""
        scores, rows = self._scores, self._scores.rows

        def curvature(way: Floats) -> Floats:
            moves, absent = way[0] * scores.logs + self._biases(way), way[0] * scores.absent_logs
            mean = rows.sums(q * moves) + q0 * absent
            spread = self._gathered(q * (moves - rows.spread(mean)), q0 * (absent - mean))
            return spread + self._prior * way

        scale = self._gathered(q * (1 - q), q0 * (1 - q0), power=2) + self._prior
        step, rest = np.zeros(len(gradient)), gradient
        way = rest / scale
        first = size = float(rest @ way)
        for _ in range(_INNER_STEPS):
            if size <= 1e-4 * first:
                break
            bent = curvature(way)
            length = size / float(way @ bent)
            step, rest = step + length * way, rest - length * bent
            size, before = float(rest @ (rest / scale)), size
            way = rest / scale + size / before * way
        return step
