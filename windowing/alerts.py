"""A window alerts once: in the first pane in which a chance reaches the level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..sketches.kernels.arrays import Ints
from .spans import Spans

FIRST_BIT = 2
"""Among a span's marks, each alert has a bit from here on, by its place in `expressions`."""
MAX_ALERTS = 60
LEVEL = 0.95

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Alerts:
    """The summaries must track each of `expressions` as a chance."""

    expressions: tuple[str, ...] = ()
    level: float = LEVEL

    def __post_init__(self) -> None:
        if not 0 < self.level <= 1:
            raise ValueError(f"an alert's level must be above 0 and at most 1, found {self.level}")
        if len(self.expressions) > MAX_ALERTS:
            raise ValueError(f"expected at most {MAX_ALERTS} alerts, found {len(self.expressions)}")

    def raised(self, spans: Spans) -> Ints:
        """The marks of the alerts that these windows have reached, and do not bear yet."""
        marks = np.zeros(len(spans), np.int64)
        if self.expressions and (part := spans.summaries.part("chances")):
            for bit, expression in enumerate(self.expressions, FIRST_BIT):
                marks[part[0].chance(part[1], expression) >= self.level * (1 - _ROUNDING)] |= (
                    1 << bit
                )
        return marks & ~spans.marks
