"""Every aggregate in one pass."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, Self

from . import limits
from .aggregates.average import AvgSketch
from .aggregates.distinct import DistinctSketch
from .aggregates.moments import CountSketch, SumSketch
from .aggregates.quantiles import QuantilesSketch
from .aggregates.repeat_rate import RepeatRateSketch
from .aggregates.top import TopSketch, counters_for
from .items.batch import Items
from .items.frequencies import NO_FREQUENCIES, Frequencies
from .kernels.wire import Reader, Writer
from .sketch import Estimate, Sketch
from .tiered import EXACT_VALUES, TieredSketch

AGGREGATES = ("count", "sum", "avg", "distinct", "repeat-rate", "quantiles", "top")
"""In the order of the result's fields, and of their bits in the byte format."""

_MERGE_VALUES = 200_000
"""How many table rows `merged` gathers before it groups them."""
_BACKLOG_VALUES = 65_536
"""How many table rows of large batches may wait. They take about twice a full summary's room."""


class Summary(Sketch):
    """The chosen `aggregates` (by default all), with the same results as their own sketches.

    >>> summary = Summary(aggregates=["count", "top"], top=1)
    >>> summary.update(Items.from_dicts([{"car": 0.25, "animal": 0.75}, {"animal": 0.5}]))
    >>> summary.estimate()["top"]
    [{'value': 'animal', 'count': 1.25, 'low': 1.25, 'high': 1.25}]
    """

    def __init__(
        self,
        aggregates: Iterable[str] | None = None,
        quantiles: Iterable[float] = limits.QUANTILES,
        top: int = limits.TOP,
        epsilon: float = limits.EPSILON,
        delta: float = limits.DELTA,
        rank_error: float = limits.RANK_ERROR,
        seed: int = 0,
    ) -> None:
        if isinstance(aggregates, str):
            aggregates = aggregates.split(",")
        chosen = AGGREGATES if aggregates is None else tuple(aggregates)
        self._plan = _plan(chosen, tuple(quantiles), top, epsilon, delta, rank_error, seed)
        self.items = 0
        """How many items it has seen, present or not."""
        self.has_text = self.has_numbers = False
        self._linear = {name: sketch.copy() for name, sketch in self._plan.linear.items()}
        # The sketches of values share one table. They are fed only when it overflows, so a small
        # window holds each value once, and a large one pays for their upkeep once per overflow.
        self._table = NO_FREQUENCIES
        self._tiered: dict[str, TieredSketch] | None = None
        self._backlog: tuple[Frequencies, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        settings = self._plan.settings
        return settings | {name: list(settings[name]) for name in ("aggregates", "quantiles")}

    @classmethod
    def merged(cls, summaries: Iterable[Summary]) -> Summary:
        """One summary of all, with the first one's settings. Faster than `merge` in a loop."""
        rest = iter(summaries)
        if (first := next(rest, None)) is None:
            raise ValueError("expected at least one summary to merge, found none")
        total, tables, gathered = first.copy(), [], 0
        for other in rest:
            total._check_mergeable(other)
            total._merge_sketches(other)
            tables += other._tables()
            gathered += sum(map(len, other._tables())) + 1
            if gathered > _MERGE_VALUES:
                total._add_tables(tables)
                tables, gathered = [], 0
        total._add_tables(tables)
        return total

    def estimate(
        self, quantiles: Sequence[float] | None = None, top: int | None = None
    ) -> dict[str, Any]:
        """The result fields of the chosen aggregates, ready for JSON. Undefined ones are None."""
        result: dict[str, Any] = {"items": self.items}
        for name, sketch in (self._linear | self._settled()).items():
            if isinstance(sketch, QuantilesSketch):
                shares = self._plan.settings["quantiles"] if quantiles is None else quantiles
                median, *others = sketch.estimates([0.5, *shares])
                result |= _bounded("median", median)
                result["quantiles"] = {
                    _spell(share): other.value for share, other in zip(shares, others, strict=True)
                }
            elif isinstance(sketch, TopSketch):
                result["top"] = sketch._entries(top)
            elif isinstance(sketch, AvgSketch):
                average = sketch.estimate()
                result |= {"avg": average.value, "p_empty": average.p_empty}
            elif isinstance(sketch, TieredSketch):
                field = "distinct_count" if name == "distinct" else "repeat_rate"
                result |= _bounded(field, sketch.estimate())
            else:
                total = sketch.estimate()
                result |= {name: total.value, f"{name}_stddev": total.stddev}
        return result

    def histogram(self, bins: int = 40) -> tuple[list[float], list[float]] | None:
        """As `QuantilesSketch.histogram`; None for labels, or without that aggregate."""
        sketch = self._settled().get("quantiles")
        return sketch.histogram(bins) if isinstance(sketch, QuantilesSketch) else None

    def copy(self) -> Self:
        twin = super().copy()
        twin._linear = {name: sketch.copy() for name, sketch in self._linear.items()}
        if self._tiered is not None:
            twin._tiered = {name: sketch.copy() for name, sketch in self._tiered.items()}
        return twin

    def _update(self, items: Items) -> None:
        self.items += len(items)
        self.has_text |= items._label_count > 0
        self.has_numbers |= items._label_count < items.tuples
        for sketch in self._linear.values():
            sketch._update(items)
        if not self._plan.tiered:
            return
        table = items._frequencies
        if self._tiered and EXACT_VALUES < len(table) < _BACKLOG_VALUES - self._waiting():
            self._backlog += (table,)
        else:
            self._add_tables([table])

    def _shape(self) -> dict[str, Any]:
        return self._plan.shape

    def _merge(self, other: Self) -> None:
        self._merge_sketches(other)
        self._add_tables(other._tables())

    def _merge_sketches(self, other: Summary) -> None:
        self.items += other.items
        self.has_text |= other.has_text
        self.has_numbers |= other.has_numbers
        for name, sketch in self._linear.items():
            sketch._merge(other._linear[name])
        if other._tiered is not None:
            self._tiered = self._fed(NO_FREQUENCIES)
            for name, sketch in self._tiered.items():
                sketch._merge(other._tiered[name])

    def _tables(self) -> list[Frequencies]:
        """What the sketches of values have yet to be fed."""
        return [self._table, *self._backlog]

    def _waiting(self) -> int:
        return sum(map(len, self._backlog))

    def _add_tables(self, tables: list[Frequencies]) -> None:
        self._table, self._backlog = Frequencies.merged(self._tables() + tables), ()
        if len(self._table) > EXACT_VALUES:
            self._tiered, self._table = self._settled(), NO_FREQUENCIES

    def _settled(self) -> dict[str, TieredSketch]:
        """The sketches of values, with all that the summary has seen."""
        return self._fed(Frequencies.merged(self._tables()) if self._backlog else self._table)

    def _fed(self, table: Frequencies) -> dict[str, TieredSketch]:
        fed = {name: sketch.copy() for name, sketch in (self._tiered or self._plan.tiered).items()}
        if table is not NO_FREQUENCIES:
            for sketch in fed.values():
                sketch._add(table)
        return fed

    def _write_settings(self, out: Writer) -> None:
        chosen, shares, *numbers = self._plan.settings.values()
        bits = sum(1 << AGGREGATES.index(name) for name in chosen)
        out.fields(f"BIdddQH{len(shares)}d", bits, *numbers, len(shares), *shares)

    @classmethod
    def _read_settings(cls, source: Reader) -> dict[str, Any]:
        bits, *numbers, count = source.fields("BIdddQH")
        source.require(bits < 1 << len(AGGREGATES), "known aggregates")
        chosen = [name for bit, name in enumerate(AGGREGATES) if bits >> bit & 1]
        return dict(
            zip(_SETTING_NAMES, (chosen, source.fields(f"{count}d"), *numbers), strict=True)
        )

    def _write(self, out: Writer) -> None:
        out.fields("Q???", self.items, self.has_text, self.has_numbers, self._tiered is None)
        for sketch in self._linear.values():
            sketch._write(out)
        if self._tiered is None:
            self._table.write(out)
        else:
            for sketch in self._settled().values():
                sketch._write(out)

    def _read(self, source: Reader) -> None:
        self.items, self.has_text, self.has_numbers, exact = source.fields("Q???")
        source.require(self.items < 2**62, "a plausible number of items")
        for sketch in self._linear.values():
            sketch._read(source)
        if exact:
            self._table = Frequencies.read(source)
        else:
            self._tiered = self._fed(NO_FREQUENCIES)
            for sketch in self._tiered.values():
                sketch._read(source)


_SETTING_NAMES = ("aggregates", "quantiles", "top", "epsilon", "delta", "rank_error", "seed")
_MAX_QUANTILES = 10_000


class _Plan:
    """Checked settings and empty sketches, shared by all summaries that have those settings."""

    def __init__(
        self,
        aggregates: tuple[str, ...],
        quantiles: tuple[float, ...],
        top: int,
        epsilon: float,
        delta: float,
        rank_error: float,
        seed: int,
    ) -> None:
        if not aggregates or not set(aggregates) <= set(AGGREGATES):
            raise ValueError(
                f"expected aggregates among {', '.join(AGGREGATES)}, "
                f"found {', '.join(map(repr, aggregates)) or 'none'}"
            )
        if len(quantiles) > _MAX_QUANTILES:
            raise ValueError(f"expected at most {_MAX_QUANTILES} quantiles, found {len(quantiles)}")
        for quantile in quantiles:
            limits.check_quantile(quantile)
        linear = {"count": CountSketch(), "sum": SumSketch(), "avg": AvgSketch()}
        tiered = {
            "distinct": DistinctSketch(epsilon, delta, seed),
            "repeat-rate": RepeatRateSketch(epsilon, delta, seed),
            "quantiles": QuantilesSketch(rank_error),
            "top": TopSketch(top),
        }
        self.linear: dict[str, Sketch] = {n: s for n, s in linear.items() if n in aggregates}
        self.tiered: dict[str, TieredSketch] = {n: s for n, s in tiered.items() if n in aggregates}
        chosen, shares = (*self.linear, *self.tiered), tuple(map(float, quantiles))
        given = chosen, shares, int(top), float(epsilon), float(delta), float(rank_error), int(seed)
        self.settings: dict[str, Any] = dict(zip(_SETTING_NAMES, given, strict=True))
        self.shape = {k: v for k, v in self.settings.items() if k not in ("quantiles", "top")}
        self.shape["top_counters"] = counters_for(top)


_plan = lru_cache(maxsize=64)(_Plan)


def _bounded(field: str, estimate: Estimate) -> dict[str, float | None]:
    return {field: estimate.value, f"{field}_low": estimate.low, f"{field}_high": estimate.high}


def _spell(quantile: float) -> str:
    return repr(float(quantile)).removesuffix(".0")
