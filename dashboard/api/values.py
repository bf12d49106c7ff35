"""The figures of single values, among the top or not, each in the form of an entry of `top`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...pipelines.calibration.adjustment import Adjustment
from ...sketches import Summary
from ...sketches.items.canonical import ids_for_text, read_column
from ...sketches.items.values import DictionaryEncoded
from ...sketches.kernels.arrays import Ints
from ...sketches.limits import MAX_TOP
from ...sketches.summary import summary_at, table_of
from ...sketches.table.columns import ListColumn, to_python
from ...sketches.table.plan import SummaryPlan
from ...sketches.table.table import SummaryTable
from .search import matches

Entry = dict[str, Any]

_FOUND = 20


def with_text(entry: Entry) -> Entry:
    """Add the value as `text`, since JavaScript would round a 64-bit integer to a double."""
    return entry | {"text": str(entry["value"])}


def as_stored(text: str, *, labels: bool) -> str:
    """The `text` that a job would give this value: 1.50 becomes 1.5, unless it had `--labels`."""
    column = read_column(pa.array([text]), labels)
    if column.absent is not None or column.infinite is not None:
        return text
    return str(DictionaryEncoded(column.entries, column.dictionary).decode().to_list()[0])


def never_seen(plan: SummaryPlan, adjustment: Adjustment | None) -> Entry:
    """The entry of a value that no item lists. It has no estimate of its real count."""
    entry: Entry = dict.fromkeys(("count", "low", "high", "stddev", "p_seen", "share"), 0)
    if plan.settings.truth:
        entry |= {"checked_count": 0, "observed": 0, "z": None, "missed": 0}
        entry |= dict.fromkeys(("corrected", "corrected_ci_low", "corrected_ci_high"))
    if "accuracy" in plan.settings.aggregates:
        entry |= {"predicted": 0, "precision": None, "recall": None}
    return entry | ({"adjusted": None} if adjustment else {})


def entries_of(
    table: SummaryTable, labels: Sequence[str], adjustment: Adjustment | None
) -> list[list[Entry]]:
    """For each row of the table, an entry for each label."""
    if not labels:
        return [[]] * len(table)
    known = _known(table, adjustment)
    places = known.values.among(np.concatenate([ids_for_text(x) for x in labels])).nonzero()[0]
    owners = known.rows.containing(places).tolist()
    found = {(row, e["text"]): e for row, e in zip(owners, _entries(known, places), strict=True)}
    return [
        [found.get((row, label)) or _missing(table, row, label, adjustment) for label in labels]
        for row in range(len(table))
    ]


def matching(
    summary: Summary, search: str, adjustment: Adjustment | None
) -> tuple[list[Entry], bool]:
    """The likeliest values that contain the search text, and whether there are more.

    An exact match comes first.
    """
    known = _known(table_of([summary]), adjustment)
    places = matches(map(str, known.values.decode().to_list()), search)
    return _entries(known, np.array(places[:_FOUND], np.int64)), len(places) > _FOUND


def _known(table: SummaryTable, adjustment: Adjustment | None) -> ListColumn:
    """The entries of all the values that each row's summary still holds, likeliest first."""
    known = table.estimate(top=MAX_TOP, quantiles=())["top"]
    assert isinstance(known, ListColumn)
    if adjustment:
        adjustment.add_to(known, table)
    return known


def _entries(known: ListColumn, places: Ints) -> list[Entry]:
    """The entries at these positions of `known`, as dicts."""
    columns: dict[str, Any] = known.fields
    taken = {name: column.take(places) for name, column in columns.items()}
    return list(map(with_text, to_python(taken, len(places))))


def _missing(table: SummaryTable, row: int, label: str, adjustment: Adjustment | None) -> Entry:
    """The entry of a label that a row does not hold.

    An approximate row may have seen the label and dropped it, so only an upper bound is known.
    """
    entry = never_seen(table.plan, adjustment)
    if row in table.approximate:
        high = summary_at(table, row).count_of(label).high
        entry = dict.fromkeys(entry) | {"count": 0, "low": 0, "high": high}
    return entry | {"text": label}
