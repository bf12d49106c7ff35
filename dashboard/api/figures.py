"""Estimating merged windows: the figures of a row of the API, in a form that can be cached."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ...pipelines.calibration.adjustment import Adjustment
from ...pipelines.results.calibration_monitor import CalibrationMonitor
from ...sketches import Summary
from ...sketches.summary import summary_at, table_of
from ...sketches.table.columns import ListColumn, to_python
from ...sketches.table.plan import SummaryPlan
from ...sketches.table.table import SummaryTable
from ...windowing.pane import ON_TIME, Panes
from ...windowing.partials import WindowPartials
from ...windowing.windows import Windows
from .distribution import distribution
from .values import Entry, entries_of, never_seen, with_text

K = TypeVar("K")
Labels = Sequence[str]


class MergedWindows(NamedTuple):
    """The merged summary of some windows, their combined pane, and the `last` one's end."""

    pane: str
    last: int | None
    summary: Summary

    def after(self, before: MergedWindows | None) -> MergedWindows:
        """These windows merged with the earlier ones `before`, if there are any."""
        if before is None:
            return self
        pane = min(before.pane, self.pane, key=("early", "late", "on_time").index)
        last = max(before.last or 0, self.last or 0)
        return MergedWindows(pane, last, Summary.merged([before.summary, self.summary]))


class FigureOptions(NamedTuple):
    """What to estimate beyond the result fields.

    `labels` are values that get an entry even if they are not among the top. `curves` asks for the
    histogram, the reliability curve and the calibration warning. An `adjustment` gives each entry
    `adjusted`.
    """

    labels: Labels = ()
    curves: bool = False
    adjustment: Adjustment | None = None


@dataclass(frozen=True)
class Figures:
    """The estimates of some merged windows."""

    pane: str
    last: int | None
    """The end of the newest window."""
    fields: dict[str, Any]
    """The result fields, as `probstream query` names them."""
    values: dict[str, Entry]
    """The entries of the top values and of the requested labels, by their text."""
    other: Entry | None
    """If `values` has every value that was seen, the entry of any other value; or else None."""
    curves: dict[str, Any]
    mixed: bool
    """Whether the values are both text and numbers."""

    def has(self, labels: Labels) -> bool:
        """Whether `entry` can answer for all these labels, with no sketch read again."""
        return self.other is not None or all(label in self.values for label in labels)

    def entry(self, label: str) -> Entry:
        return self.values.get(label) or {**(self.other or {}), "text": label}


def figures_of(
    parts: Mapping[K, MergedWindows | None], options: FigureOptions
) -> dict[K, Figures | None]:
    """Estimate each of the merged windows, in one vectorized pass. None stays None."""
    found: dict[K, Figures | None] = dict.fromkeys(parts)
    if not (present := {name: part for name, part in parts.items() if part}):
        return found
    table = table_of([part.summary for part in present.values()]).compacted()
    columns = table.estimate(quantiles=_quantile_levels(table.plan))
    if options.adjustment and isinstance(entries := columns["top"], ListColumn):
        options.adjustment.add_to(entries, table)
    rows = to_python(columns, len(table))
    picked, mixed = entries_of(table, options.labels, options.adjustment), table.mixed.tolist()
    other = never_seen(table.plan, options.adjustment)
    for row, ((name, part), fields) in enumerate(zip(present.items(), rows, strict=True)):
        top = fields.get("top", [])
        top[:] = map(with_text, top)
        found[name] = Figures(
            part.pane,
            part.last,
            fields,
            {entry["text"]: entry for entry in (*top, *picked[row])},
            other if len(top) < table.plan.settings.top else None,
            _curves(table, row, options.adjustment) if options.curves else {},
            mixed[row],
        )
    return found


def _quantile_levels(plan: SummaryPlan) -> list[float]:
    """The quantiles to estimate: the job's, and those that the charts' bands need."""
    bands = (band for kind in plan.aggregates for chart in kind.charts for band in chart.bands)
    return sorted({*plan.settings.quantiles, *(share for band in bands for share in band)})


def _curves(table: SummaryTable, row: int, adjustment: Adjustment | None) -> dict[str, Any]:
    """The histogram, reliability curve and calibration warning of one row."""
    one = table.slice(row, row + 1)
    truth = one.estimate_input("truth")
    return {
        "histogram": distribution(summary_at(table, row)),
        "reliability": truth and truth[0].reliability(truth[1]),
    } | (_warning(one, adjustment) if truth else dict.fromkeys(("warning", "warned", "biased")))


def _warning(one: SummaryTable, adjustment: Adjustment | None) -> dict[str, Any]:
    """The `warning` that a job would give for these items, and the entry `warned` of its value.

    `biased` tells that the checked items are no random sample.
    """
    monitor = calibration_monitor(one)
    bias = monitor.sample_warning()
    words, value = bias or monitor.warning(), monitor.furthest_off()
    has_entry = value is not None and "top" in one.plan.settings.aggregates
    return {
        "warning": words and words.removeprefix("warning: "),
        "biased": bool(bias),
        "warned": entries_of(one, [str(value)], adjustment)[0][0] if has_entry else None,
    }


def calibration_monitor(one: SummaryTable) -> CalibrationMonitor:
    """A job's monitor of the truth, which has seen the items of a table's only row."""
    zero, monitor = np.zeros(1, np.int64), CalibrationMonitor()
    partials = WindowPartials(pa.nulls(1, pa.string()), zero, zero, zero, one)
    monitor.add(Panes(partials, zero + ON_TIME), Windows())
    return monitor
