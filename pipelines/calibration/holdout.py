"""What `probstream calibrate` does: sample the labelled items, fit, and judge on held-out ones."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sketches import Items
from ...sketches.items.batch import UNKNOWN
from ...sketches.kernels.arrays import Floats
from ..errors import ProbstreamError
from ..text import counted
from .fitting import fit, maximize_likelihood, truth_figures
from .mapping import Calibration
from .outcomes import truth_classes

_MIN_ITEMS, _ENOUGH_ITEMS = 20, 500
_MAX_TUPLES = 1_000_000


def sample_labelled(batches: Iterable[Items]) -> tuple[Items, int]:
    """A seeded, uniform sample of the items whose outcome is known, and how many there were.

    Each item draws a random priority, and stays while that is under a threshold that falls
    whenever the sample is too large.
    """
    rng, threshold, total = np.random.default_rng(0), 1.0, 0
    sample: list[tuple[Items, Floats]] = []

    def under_threshold(items: Items, priorities: Floats) -> tuple[Items, Floats]:
        kept = (priorities < threshold).nonzero()[0]
        return items.take(kept), priorities[kept]

    for items in batches:
        if items.outcomes is not None:
            known = items.outcomes != UNKNOWN
            total += int(np.count_nonzero(known))
            sample.append(under_threshold(items, np.where(known, rng.random(len(items)), 1)))
            while sum(items.tuples for items, _ in sample) > _MAX_TUPLES:
                threshold *= 0.75
                sample = [under_threshold(*pair) for pair in sample]
    return Items.concat([items for items, _ in sample]), total


@dataclass(frozen=True)
class HoldoutReport:
    """A `calibration`, the number of `items` it was fitted to, and how it does on unseen ones.

    `before` and `after` are `TruthSketch`'s figures on one half of the items, without and with
    a calibration that was fitted to the other half.
    """

    calibration: Calibration
    items: int
    before: dict[str, Any]
    after: dict[str, Any]

    @staticmethod
    def of(items: Items) -> HoldoutReport:
        """Fit and judge items whose outcomes are all known, or refuse if they cannot be fitted."""
        if len(items) < _MIN_ITEMS:
            raise ProbstreamError(
                f"the outcome is known for {counted(len(items), 'item')}, too few to fit; "
                "label a few hundred"
            )
        if len(truth_classes(items)) == 1:
            raise ProbstreamError("a truth of one class cannot be fitted; label items of each kind")
        halves = np.array_split(np.random.default_rng(0).permutation(len(items)), 2)
        training, held_out = (items.take(np.sort(half)) for half in halves)
        after = truth_figures(maximize_likelihood(training).apply(held_out))
        return HoldoutReport(fit(items), len(items), truth_figures(held_out), after)

    def table(self) -> str:
        """The figures before and after, as lines for a terminal."""
        rows = [(f"on {self.before['checked']:,} held-out items", "before", "after")]
        for name, field in (("Brier score", "brier"), ("calibration error", "calibration_error")):
            rows.append((name, f"{self.before[field]:.4f}", f"{self.after[field]:.4f}"))
        worst = _largest_z(self.before), _largest_z(self.after)
        rows.append(("worst count, in deviations", f"{worst[0]:.3g}", f"{worst[1]:.3g}"))
        width = max(len(name) for name, *_ in rows)
        return "".join(
            f"{name:<{width}}  {before:>8}  {after:>8}\n" for name, before, after in rows
        )

    def warnings(self) -> Iterator[str]:
        """The reasons not to trust or use the calibration."""
        if self.items < _ENOUGH_ITEMS:
            yield (
                f"{self.items:,} labelled items are too few to trust the fit or these figures; "
                f"label at least {_ENOUGH_ITEMS}, and more for rare values"
            )
        corrects_counts = _largest_z(self.before) > 4 > _largest_z(self.after)
        if self.after["brier"] > 0.998 * self.before["brier"] and not corrects_counts:
            yield "the calibration does not help on the held-out items; leave it out"
        elif _largest_z(self.after) > 4:
            yield "some counts are still more than four deviations off; the model itself needs work"


def _largest_z(figures: dict[str, Any]) -> float:
    """The largest |z| among the values that are common enough for it to be near normal."""
    common = (v for v in figures["values"] if v["checked_count"] + v["observed"] >= 10)
    return max((abs(value["z"] or 0) for value in common), default=0.0)
