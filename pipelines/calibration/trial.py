"""Fit on some labelled items, and judge the fit on the others."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sketches import Items, TruthSketch
from ...sketches.items.batch import UNKNOWN
from ...sketches.kernels.arrays import Floats
from .fitting import explicable, fit
from .mapping import Calibration

LEAST_ITEMS = 20
_ENOUGH_ITEMS = 500
_MAX_TUPLES = 1_000_000


def labelled(batches: Iterable[Items]) -> tuple[Items, int]:
    """A seeded, even sample of the items whose outcome is known, and how many there were."""
    rng, level, total = np.random.default_rng(0), 1.0, 0
    held: list[tuple[Items, Floats]] = []

    def under(items: Items, lots: Floats) -> tuple[Items, Floats]:
        return items.take((lots < level).nonzero()[0]), lots[lots < level]

    for items in batches:
        if items._outcomes is not None:
            known = items._outcomes != UNKNOWN
            total += int(np.count_nonzero(known))
            held.append(under(items, np.where(known, rng.random(len(items)), 1)))
            while sum(items.tuples for items, _ in held) > _MAX_TUPLES:
                level *= 0.75
                held = [under(*pair) for pair in held]
    return Items.concat([items for items, _ in held]), total


@dataclass(frozen=True)
class Trial:
    """`before` and `after` are `TruthSketch`'s figures on a half that the fit did not see.

    The `calibration` itself is then fitted on both halves.
    """

    calibration: Calibration
    items: int
    inexplicable: int
    before: dict[str, Any]
    after: dict[str, Any]

    @staticmethod
    def of(items: Items) -> Trial:
        halves = np.array_split(np.random.default_rng(0).permutation(len(items)), 2)
        seen, held_out = (items.take(np.sort(half)) for half in halves)
        before, after = _figures(held_out), _figures(fit(seen).apply(held_out))
        return Trial(
            fit(items), len(items), int(np.count_nonzero(~explicable(items))), before, after
        )

    def table(self) -> str:
        rows = [(f"on {self.before['checked']:,} held-out items", "before", "after")]
        for name, field in (("Brier score", "brier"), ("calibration error", "calibration_error")):
            rows.append((name, f"{self.before[field]:.4f}", f"{self.after[field]:.4f}"))
        worst = _worst(self.before), _worst(self.after)
        rows.append(("worst count, in deviations", f"{worst[0]:.3g}", f"{worst[1]:.3g}"))
        width = max(len(name) for name, *_ in rows)
        return "".join(
            f"{name:<{width}}  {before:>8}  {after:>8}\n" for name, before, after in rows
        )

    def warnings(self) -> Iterator[str]:
        if self.items < _ENOUGH_ITEMS:
            yield (
                f"{self.items:,} labelled items are too few to trust the fit or these figures; "
                f"label at least {_ENOUGH_ITEMS}, and more for rare values"
            )
        if self.inexplicable:
            yield (
                f"{self.inexplicable:,} items left no room for what occurred, which no calibration "
                "can mend; is the truth spelt as the values are?"
            )
        mends_counts = _worst(self.before) > 4 > _worst(self.after)
        if self.after["brier"] > 0.998 * self.before["brier"] and not mends_counts:
            yield "the calibration does not help on the held-out items; leave it out"
        elif _worst(self.after) > 4:
            yield "some counts are still more than four deviations off; the model itself needs work"


def _figures(items: Items) -> dict[str, Any]:
    truth = TruthSketch()
    truth.update(items)
    return truth.estimate()


def _worst(figures: dict[str, Any]) -> float:
    """Among the values expected or seen often enough for a deviation to mean much."""
    common = (v for v in figures["values"] if v["checked_count"] + v["observed"] >= 10)
    return max((abs(value["z"] or 0) for value in common), default=0.0)
