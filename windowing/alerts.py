"""Alerts on chances. A window raises each alert once, in the first pane that reaches the level."""

from dataclasses import dataclass

import numpy as np

from ..sketches.kernels.arrays import Ints
from .partials import WindowPartials

FIRST_BIT = 2
"""Alert `i` is bit `FIRST_BIT + i` of a row's flags. The lower bits are `FIRED` and `DIRTY`."""
MAX_ALERTS = 60
DEFAULT_LEVEL = 0.95
"""The default probability at which an alert is raised."""

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Alerts:
    """Expressions such as "count(car)>=3" that raise an alert when their chance reaches `level`.

    The summaries must have been built with each of `expressions` among their `chances`.
    """

    expressions: tuple[str, ...] = ()
    level: float = DEFAULT_LEVEL

    def __post_init__(self) -> None:
        if not 0 < self.level <= 1:
            raise ValueError(f"an alert's level must be above 0 and at most 1, found {self.level}")
        if len(self.expressions) > MAX_ALERTS:
            raise ValueError(f"expected at most {MAX_ALERTS} alerts, found {len(self.expressions)}")

    def raised(self, partials: WindowPartials) -> Ints:
        """For each row, the flags of the alerts that it has reached and not raised before."""
        flags = np.zeros(len(partials), np.int64)
        if self.expressions and (part := partials.summaries.estimate_input("chances")):
            chances, state = part
            for bit, expression in enumerate(self.expressions, FIRST_BIT):
                flags[chances.chance(state, expression) >= self.level * (1 - _ROUNDING)] |= 1 << bit
        return flags & ~partials.flags
