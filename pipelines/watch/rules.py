"""A rule: a figure of a result row, compared with a number."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from ...sketches.aggregates.chances import CountPredicate
from ...sketches.kernels.arrays import Floats, Mask
from ..errors import UsageError

_RULE = re.compile(r"\s*([a-z_]\w*)\s*(?:\((.+)\))?\s*(>=|<=|>|<)\s*([^\s<>=()]+)\s*", re.DOTALL)
_ROUNDING = 1e-12
"""A figure this close to the threshold, relative to it, equals it: 200 times 0.1 must be 20."""

_COUNTS = {"items", "count", "distinct_count", "repeat_rate", "checked"}
_ENTRY_COUNTS = {"count", "p_seen", "checked_count", "observed", "predicted"}
"""The fields of a row and of an entry that are 0 without items, and never fall with more."""


@dataclass(frozen=True)
class Rule:
    """A parsed rule. Its figure is `field`, or `field(argument)`.

    The argument is a test on a count for `chance`, a level for `quantile`, and otherwise a value.

    >>> import numpy as np
    >>> rule = Rule.parse("count(person) >= 20")
    >>> rule.field, rule.argument, rule.holds(np.array([19.5, 20]))
    ('count', 'person', array([False,  True]))
    """

    text: str
    field: str
    argument: str | None
    operator: str
    threshold: float

    @staticmethod
    def parse(text: str) -> Rule:
        match = _RULE.fullmatch(text)
        if not match or not math.isfinite(threshold := _number(match[4])):
            raise UsageError(
                f"--rule {text!r} is not a rule; write a figure, one of >= > <= <, and a number, "
                "in quotes, as in 'avg>30', 'count(person)>=20' or 'chance(count>=20)>0.95'"
            )
        field, argument = match[1], match[2]
        try:
            if field == "chance":
                CountPredicate.parse(argument or "")
            elif field == "quantile" and not 0 <= _number(argument or "") <= 1:
                raise ValueError("a quantile's level is from 0 to 1, as in 'quantile(0.9)>100'")
        except ValueError as error:
            raise UsageError(f"--rule {text!r}: {error}") from None
        return Rule(text, field, argument, match[3], threshold)

    @property
    def canonical(self) -> str:
        """One spelling for all that mean the same. A stored rule's id depends on it."""
        argument = "" if self.argument is None else f"({self.argument})"
        return f"{self.field}{argument}{self.operator}{self.threshold!r}"

    @property
    def value(self) -> str | None:
        """The value whose entry has the figure, or None if the figure is not an entry's."""
        return None if self.field in ("chance", "quantile") else self.argument

    def holds(self, figures: Floats) -> Mask:
        """Which figures satisfy the rule. NaN, which stands for null, never does."""
        margin = abs(self.threshold) * _ROUNDING
        excess = (figures - self.threshold) * (1 if ">" in self.operator else -1)
        return excess >= -margin if "=" in self.operator else excess > margin

    @property
    def is_irreversible(self) -> bool:
        """Whether more items cannot undo the rule once it holds."""
        if self.field == "chance":
            _, least, most = CountPredicate.parse(self.argument or "")
            rises, falls = most == math.inf, least <= 0
        else:
            rises, falls = self._is_count, self.field == "p_empty"
        return rises if ">" in self.operator else falls

    @property
    def figure_without_items(self) -> float:
        """The figure of a stretch in which the key has no window, or NaN if it has none."""
        if self.field == "chance":
            _, least, most = CountPredicate.parse(self.argument or "")
            return float(least <= 0 <= most)
        return 0.0 if self._is_count else {"sum": 0.0, "p_empty": 1.0}.get(self.field, math.nan)

    @property
    def figure_without_entry(self) -> float:
        """The figure of a value that none of a stretch's items can take, or NaN if it has none."""
        is_zero = self._is_count or self.field.startswith(("count_", "share"))
        return 0.0 if is_zero else math.nan

    @property
    def _is_count(self) -> bool:
        return self.field in (_COUNTS if self.argument is None else _ENTRY_COUNTS)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
