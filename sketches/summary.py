"""Every aggregate in one pass."""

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
from .table.plan import Plan, plan_for
from .table.settings import DEFAULT_AGGREGATES, Settings
from .table.table import SummaryTable


class Summary(Sketch, tag=b"S"):
    """The chosen `aggregates`, with the same results as their own sketches.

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
        optional = ("chances", "truth")
        return {name: x for name, x in super().settings.items() if x or name not in optional}

    @property
    def items(self) -> int:
        """How many items it has seen, present or not."""
        return sum(int(part.items[0]) for part in self.partials)

    @property
    def has_text(self) -> bool:
        return any(part.has_text[0] for part in self.partials)

    @property
    def has_numbers(self) -> bool:
        return any(part.has_numbers[0] for part in self.partials)

    @classmethod
    def merged(cls, summaries: Iterable[Summary]) -> Summary:
        """One summary of all, with the first one's settings."""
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
        """The result fields of the chosen aggregates, ready for JSON. Undefined ones are None."""
        if chances and not self.plan.settings.chances:
            raise ValueError(f"no count was tracked; give the summary chances={list(chances)}")
        return self._fields(quantiles=quantiles, top=top, chances=chances)

    def estimate_from(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields

    def count_of(self, value: Value) -> Estimate:
        """As `TopSketch.count_of`."""
        top, held = self._needing("top")
        return top.count_of(held, value)

    def rank_of(self, value: float) -> Estimate:
        """As `QuantilesSketch.rank_of`."""
        quantiles, held = self._needing("quantiles")
        return quantiles.rank_of(held, value)

    def histogram(self, bins: int = 40) -> tuple[list[float], list[float]] | None:
        """As `QuantilesSketch.histogram`; None for labels, or without that aggregate."""
        part = self.table().estimate_input("quantiles")
        return part and part[0].histogram(part[1], bins)

    def _needing(self, name: str) -> tuple[Any, Any]:
        if (part := self.table().estimate_input(name)) is None:
            raise ValueError(f"this needs {name!r} among the summary's aggregates")
        return part

    def __repr__(self) -> str:
        shown = (
            f"{field}={value:.6g}"
            for field, value in self.estimate().items()
            if isinstance(value, int | float) and not field.endswith(("_low", "_high"))
        )
        return f"<Summary: {', '.join(shown)}>"

    @classmethod
    def _make_plan(cls, settings: dict[str, Any]) -> Plan:
        return plan_of(settings)


def plan_of(settings: dict[str, Any]) -> Plan:
    """For `Summary`'s keyword arguments."""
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


# Between the public, lone summary and the tables that jobs work with.


def table_of(summaries: Sequence[Summary]) -> SummaryTable:
    parts = [summary.partials or (summary.table(),) for summary in summaries]
    groups = Groups(np.arange(len(parts)).repeat(list(map(len, parts))), len(parts))
    return SummaryTable.concat([part for some in parts for part in some]).merged(groups)


def summary_at(table: SummaryTable, row: int) -> Summary:
    return Summary.from_tables(table.plan, (table.slice(row, row + 1),))


def encode_rows(table: SummaryTable) -> list[bytes]:
    return row_bytes.encode(table, "Summary")


def decode_rows(rows: Sequence[bytes]) -> SummaryTable:
    return Summary.decode_rows(rows)
