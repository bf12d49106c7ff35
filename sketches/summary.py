"""`Summary`: several aggregates in one pass, and its conversions to and from tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from . import limits
from .aggregates import ALL, NAMES
from .items.values import Value
from .kernels.grouping import Groups
from .sketch import Estimate, Sketch
from .table import row_bytes
from .table.plan import SummaryPlan, plan_for
from .table.settings import DEFAULT_AGGREGATES, Settings
from .table.table import SummaryTable


class Summary(Sketch, tag=b"S"):
    """Several aggregates in one pass, each with the result and guarantee of its own sketch.

    Args:
        aggregates: Names among "count", "sum", "avg", "distinct", "repeat-rate", "quantiles",
            "top", "min", "max" and "accuracy", or "all". The default is `AGGREGATES`, the first
            seven.
        quantiles: The quantiles to report beside the median.
        top: How many of the most frequent values to report.
        epsilon: The relative error of the distinct count and the repeat rate.
        delta: The probability, over seeds, that either misses by more than `epsilon`.
        rank_error: The error of a quantile's rank, as a share of the count.
        seed: Selects the hash function. Only summaries with equal seeds merge.
        chances: Expressions such as "count(car)>=3" to report the probability of.
        truth: Whether to compare the probabilities with the outcomes of `Items.with_truth`, and
            estimate each value's real count from those.

    >>> from probstream.sketches import Items
    >>> summary = Summary(aggregates=["count", "max"], chances=["count>=2"])
    >>> summary.update(Items.from_dicts([{10: 1}, {20: 0.5}]))
    >>> [summary.estimate()[field] for field in ("count", "max", "chances")]
    [1.5, 15.0, {'count>=2': 0.5}]
    """

    _SETTINGS = (
        *("aggregates", "quantiles", "top", "epsilon", "delta", "rank_error", "seed"),
        *("chances", "truth"),
    )

    def __init__(
        self,
        aggregates: Iterable[str] | None = None,
        quantiles: Iterable[float] = limits.QUANTILES,
        top: int = limits.TOP,
        epsilon: float = limits.EPSILON,
        delta: float = limits.DELTA,
        rank_error: float = limits.RANK_ERROR,
        seed: int = 0,
        *,
        chances: Iterable[str] = (),
        truth: bool = False,
    ) -> None:
        given = aggregates, quantiles, top, epsilon, delta, rank_error, seed, chances, truth
        super().__init__(**dict(zip(self._SETTINGS, given, strict=True)))

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments of an empty summary like this; `chances` and `truth` if set."""
        optional = ("chances", "truth")
        return {name: x for name, x in super().settings.items() if x or name not in optional}

    @property
    def items(self) -> int:
        """How many items the summary has seen, present or not."""
        return sum(int(partial.items[0]) for partial in self.partials)

    @property
    def has_text(self) -> bool:
        """Whether any value was a label, which leaves sum, average and quantiles undefined."""
        return any(partial.has_text[0] for partial in self.partials)

    @property
    def has_numbers(self) -> bool:
        """Whether any value was a number."""
        return any(partial.has_numbers[0] for partial in self.partials)

    @classmethod
    def merged(cls, summaries: Iterable[Summary]) -> Summary:
        """A new summary of all that the `summaries` have seen, with the first one's settings.

        >>> from probstream.sketches import Items
        >>> hour = Summary()
        >>> hour.update(Items.from_dicts([{"car": 0.5}]))
        >>> Summary.merged([hour] * 24).estimate()["count"]
        12.0
        """
        rest = iter(summaries)
        if (first := next(rest, None)) is None:
            raise ValueError("expected at least one summary to merge, found none")
        total = first.copy()
        for other in rest:
            total.merge(other)
        return total

    def estimate(
        self,
        quantiles: Sequence[float] | None = None,
        top: int | None = None,
        chances: Sequence[str] | None = None,
    ) -> dict[str, Any]:
        """The result fields of the chosen aggregates, ready for JSON. Undefined ones are None.

        Each argument replaces the setting of that name for this call. `chances` may put other
        thresholds on the counts that the summary tracks.

        >>> from probstream.sketches import Items
        >>> summary = Summary()
        >>> summary.update(Items.from_arrow(range(1, 101)))
        >>> summary.estimate(quantiles=[0.99])["quantiles"]
        {'0.99': 99.0}
        """
        if chances and not self.plan.settings.chances:
            raise ValueError(f"no count was tracked; give the summary chances={list(chances)}")
        return self._fields(quantiles=quantiles, top=top, chances=chances)

    def estimate_from(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields

    def count_of(self, value: Value) -> Estimate:
        """The expected count of one value, as `TopSketch.count_of` gives it. Needs "top"."""
        top, data = self._require_aggregate("top")
        return top.count_of(data, value)

    def rank_of(self, value: float) -> Estimate:
        """The share of the count up to `value`; see `QuantilesSketch`. Needs "quantiles"."""
        quantiles, data = self._require_aggregate("quantiles")
        return quantiles.rank_of(data, value)

    def histogram(self, bins: int = 40) -> tuple[list[float], list[float]] | None:
        """The edges and counts of `QuantilesSketch.histogram`; None without "quantiles"."""
        found = self.table().estimate_input("quantiles")
        return found and found[0].histogram(found[1], bins)

    def _require_aggregate(self, name: str) -> tuple[Any, Any]:
        if (found := self.table().estimate_input(name)) is None:
            raise ValueError(f"this needs {name!r} among the summary's aggregates")
        return found

    def __repr__(self) -> str:
        shown = (
            f"{field}={value:.6g}"
            for field, value in self.estimate().items()
            if isinstance(value, int | float) and not field.endswith(("_low", "_high"))
        )
        return f"<Summary: {', '.join(shown)}>"

    @classmethod
    def _make_plan(cls, settings: dict[str, Any]) -> SummaryPlan:
        return plan_of(settings)


def plan_of(settings: dict[str, Any]) -> SummaryPlan:
    """The plan for a dict of `Summary`'s keyword arguments. Bad ones raise `ValueError`."""
    asked = settings.get("aggregates")
    asked = asked.split(",") if isinstance(asked, str) else asked
    names = DEFAULT_AGGREGATES if asked is None else tuple(asked)
    if not names or not set(names) <= {*NAMES, "all"}:
        raise ValueError(
            f"expected aggregates among {', '.join(NAMES)} or all, "
            f"found {', '.join(map(repr, names)) or 'none'}"
        )
    names = tuple(name for name in NAMES if name in names or "all" in names)
    chosen = Settings(names, **{name: x for name, x in settings.items() if name != "aggregates"})
    kinds = (k for k in ALL if (k.name in names if k.selectable else getattr(chosen, k.name)))
    return plan_for(tuple(kinds), chosen)


# Conversions between the public `Summary` and the tables that jobs work on.


def table_of(summaries: Sequence[Summary]) -> SummaryTable:
    """A table with a row for each of the summaries."""
    parts = [summary.partials or (summary.table(),) for summary in summaries]
    groups = Groups(np.arange(len(parts)).repeat(list(map(len, parts))), len(parts))
    return SummaryTable.concat([partial for some in parts for partial in some]).merged(groups)


def summary_at(table: SummaryTable, row: int) -> Summary:
    """One row of a table, as a `Summary`."""
    return Summary.from_tables(table.plan, (table.slice(row, row + 1),))


def encode_rows(table: SummaryTable) -> list[bytes]:
    """What `Summary.to_bytes` would give for each row of a table."""
    return row_bytes.encode(table, "Summary")


def decode_rows(rows: Sequence[bytes]) -> SummaryTable:
    """A table with a row for each result of `Summary.to_bytes`."""
    return Summary.decode_rows(rows)
