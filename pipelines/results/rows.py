"""Panes as the outputs take them: columns of result fields, for many windows at once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...sketches.kernels.arrays import Ints
from ...sketches.kernels.rows import RaggedRows
from ...sketches.limits import MAX_TOP
from ...sketches.summary import encode_rows, plan_of
from ...sketches.table.columns import Columns, ListColumn, to_arrow
from ...sketches.table.table import SummaryTable
from ...windowing.alerts import FIRST_BIT
from ...windowing.keys import factorize_keys
from ...windowing.pane import ON_TIME, TIMINGS, Panes
from ...windowing.partials import WindowPartials
from ..job.settings import JobSettings

PLACE = ["key", "window_start", "window_end", "pane"]

_INSTANT = pa.timestamp("us", "UTC")
_ENTRIES = 1 << 18
"""How many sketch entries are estimated at once, which bounds the memory of the rendered rows."""
_OF_A_COUNT = ("stddev", "low", "high")


@dataclass(frozen=True)
class Results:
    """A row for each pane: its `PLACE`, and the fields of `Summary.estimate`.

    Columns whose names begin with `_` are not shown: `_mixed`, `_sketch` if a store wants it, and
    `_impossible` (of `--adjust`) and the lists `_alerts` and `_values` if the job asks for those.
    """

    table: pa.Table

    @staticmethod
    def of(panes: Panes, settings: JobSettings, *, with_sketch: bool = False) -> Iterator[Results]:
        for start, stop in panes.partials.summaries.pieces(_ENTRIES):
            partials = panes.partials.slice(start, stop)
            yield _results(partials, panes.timings[start:stop], settings, with_sketch)

    @staticmethod
    def none(settings: JobSettings) -> Results:
        """No rows, but the columns, which follow from the settings alone."""
        zero, summaries = np.zeros(1, np.int64), SummaryTable.empty(plan_of(settings.summary), 1)
        partials = WindowPartials(pa.nulls(1, pa.string()), zero, zero, zero, summaries)
        return Results(_results(partials, zero + ON_TIME, settings, False).table.slice(0, 0))

    @staticmethod
    def joined(batch: Sequence[Results]) -> Results:
        return Results(pa.concat_tables([part.table for part in batch]).combine_chunks())

    def __len__(self) -> int:
        return self.table.num_rows

    @property
    def windows(self) -> pa.Table:
        """The documented fields of each pane."""
        return self.table.select([name for name in self.table.column_names if name[0] != "_"])

    @property
    def rows(self) -> pa.Table:
        """What is written: the windows or, if the job asks, a row for each of their values."""
        return self._unnested("_values") if "_values" in self.table.column_names else self.windows

    @property
    def alerts(self) -> pa.Table | None:
        return self._unnested("_alerts") if "_alerts" in self.table.column_names else None

    def _unnested(self, name: str) -> pa.Table:
        lists = self.table[name].combine_chunks()
        rows, records = self.table.select(PLACE).take(lists.value_parent_indices()), lists.flatten()
        return pa.table([*rows.columns, *records.flatten()], [*PLACE, *records.type.names])


def window_order(table: pa.Table) -> Ints:
    """The order of a table's rows by window and then by key, with the null key first."""
    starts, ends = (table[name].cast(pa.int64()).fill_null(0).to_numpy() for name in PLACE[1:3])
    return np.lexsort((factorize_keys(table["key"])[1], ends, starts))


def _results(
    partials: WindowPartials, timings: Ints, settings: JobSettings, with_sketch: bool
) -> Results:
    summaries, count = partials.summaries.compacted(), len(partials)
    # Stored state may lack the truth, or an aggregate that "all" has gained since.
    plan = plan_of(settings.summary)
    if len(plan.aggregates) != len(summaries.plan.aggregates):
        named = {"aggregates": plan.settings.aggregates, "truth": plan.settings.truth}
        summaries = summaries.under(plan_of(vars(summaries.plan.settings) | named))
    asked = {n: x for n, x in settings.summary.items() if n in ("quantiles", "top", "chances")}
    without = []
    if not settings.with_nested:
        asked["quantiles"] = ()
        without = ["top"] if settings.alerts.expressions else ["top", "chances"]
    figures = summaries.estimate(without, **asked)
    adjustment = settings.adjustment()
    impossible = adjustment.add_to(_top(figures), summaries) if adjustment else None
    untimed = None if settings.windows.timed else np.ones(count, bool)
    columns = {
        "key": partials.keys,
        "window_start": pa.array(partials.starts, _INSTANT, mask=untimed),
        "window_end": pa.array(partials.ends, _INSTANT, mask=untimed),
        "pane": pa.array(TIMINGS).take(timings),
        **{name: to_arrow(column, count) for name, column in figures.items()},
        "_mixed": pa.array(summaries.mixed),
    }
    if impossible is not None:
        columns["_impossible"] = pa.array(impossible)
    if with_sketch:
        columns["_sketch"] = pa.array(encode_rows(summaries), pa.large_binary())
    if settings.alerts.expressions:
        columns["_alerts"] = _alerts(
            partials.flags, settings.alerts.expressions, columns["chances"]
        )
    if settings.per_value:
        listed = _top(figures if settings.per_value == "top" else summaries.estimate(top=MAX_TOP))
        if adjustment and settings.per_value != "top":
            adjustment.add_to(listed, summaries)
        columns["_values"] = to_arrow(_per_value(listed), count)
    return Results(pa.table(columns))


def _alerts(marks: Ints, expressions: Sequence[str], chances: pa.Array) -> pa.Array:
    raised = marks[:, None] >> np.arange(FIRST_BIT, FIRST_BIT + len(expressions)) & 1 > 0
    levels = np.column_stack([chances.field(text).to_numpy() for text in expressions])
    fields = pa.array(expressions).take(raised.nonzero()[1]), pa.array(levels[raised])
    offsets = pa.array(RaggedRows.of_lengths(raised.sum(axis=1)).offsets, pa.int32())
    return pa.ListArray.from_arrays(
        offsets, pa.StructArray.from_arrays(fields, ["alert", "chance"])
    )


def _top(figures: Columns) -> ListColumn:
    top = figures["top"]
    assert isinstance(top, ListColumn)
    return top


def _per_value(top: ListColumn) -> ListColumn:
    return ListColumn(
        top.rows, {name: top.fields[old] for name, old in value_names(top.fields).items()}
    )


def value_names(fields: Iterable[str]) -> dict[str, str]:
    """The fields of a value's own row, and what each is called in an entry of `top`."""
    ordered = dict.fromkeys(["value", "count", *_OF_A_COUNT, *fields])
    return {f"count_{name}" if name in _OF_A_COUNT else name: name for name in ordered}
