"""The labels that a store keeps, and merging them into the windows that hold their items.

A label is stored by its item's key and time, apart from any window. So it finds windows that are
written later or again, and sessions that have merged since.

Invariant: a window's `sketch` is what its job wrote, merged with the truth of the labels within it.
Where there are such labels, `job_sketch` keeps what the job wrote, to merge afresh from.
"""

from __future__ import annotations

import json
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from ....sketches import Items
from ....sketches.items.canonical import read_column
from ....sketches.items.values import DictionaryEncoded
from ....sketches.kernels.arrays import Ints
from ....sketches.kernels.grouping import Groups
from ....sketches.kernels.rows import RaggedRows
from ....sketches.summary import decode_rows, plan_of
from ....sketches.table.table import SummaryTable
from ....windowing.pane import EARLY, TIMINGS, Panes
from ....windowing.partials import WindowPartials
from ....windowing.windows import Windows
from ...job.settings import JobSettings
from ...results.rows import Results
from .. import catalog, schema
from ..schema import Record
from ..selection import WindowGrid, floor_to
from . import bulk
from .rows import window_rows

NEEDED = ("key", "key_utf8", "key_id", "start_us", "end_us", "pane", "sketch")
"""The columns of a window that `with_labels` reads."""


class LabelledRows(NamedTuple):
    """Rows of windows to insert, in tables that differ in their columns.

    `overfull` counts the finished windows that have more labels than unchecked items.
    """

    tables: list[pa.Table]
    overfull: int = 0


def with_labels(connection: sa.Connection, settings: JobSettings, rows: pa.Table) -> LabelledRows:
    """A job's `window_rows`, with those that hold labelled items estimated again."""
    found = _labels_within(connection, settings.windows, rows)
    if not found:
        return LabelledRows([rows])
    chosen, settings = rows.take(list(found)), catalog.with_truth(settings)
    keys, exact, _, starts, ends, timings, sketches = map(bulk.to_list, chosen.select(NEEDED))
    timings = np.array(list(map(TIMINGS.index, timings)))
    summaries = decode_rows(sketches).under(plan_of(settings.summary))

    # An early pane may not hold all its labelled items yet. Serial numbers are in random order.
    room = (summaries.items - _checked(summaries)).clip(0).tolist()
    taken = [
        sorted(labels, key=attrgetter("serial"))[:most]
        for labels, most in zip(found.values(), room, strict=True)
    ]
    overfull = (np.array(list(map(len, found.values()))) > room) & (timings != EARLY)

    each = np.arange(len(chosen))
    items = _checked_items([label for labels in taken for label in labels], settings.labels)
    by_window = Groups(each.repeat(list(map(len, taken))), len(each))
    truths = SummaryTable.of(summaries.plan, items, by_window).truth_only()
    merged = SummaryTable.concat([summaries, truths]).merged(Groups(np.tile(each, 2), len(each)))

    keys = pa.array(map(schema.exact_key, keys, exact), pa.string())
    partials = WindowPartials(keys, np.array(starts), np.array(ends), np.zeros_like(each), merged)
    results = Results.joined([*Results.of(Panes(partials, timings), settings, with_sketch=True)])
    labelled = window_rows(results, WindowGrid(settings.windows))
    others = rows.take(np.delete(np.arange(len(rows)), list(found)))
    tables = others, labelled.append_column("job_sketch", chosen["sketch"])
    return LabelledRows([table for table in tables if table], int(overfull.sum()))


def holds_label(windows: Windows, longest: int) -> sa.ColumnElement[bool]:
    """The condition that joins a window with the labels of its items."""
    window, label = schema.windows.c, schema.labels.c
    return sa.and_(
        window.key_id == label.key_id,
        window.start_us.between(label.time_us - sa.literal(longest, sa.BigInteger), label.time_us),
        label.time_us <= window.end_us - _margin(windows),
    )


def expire_labels(connection: sa.Connection, windows: Windows, horizon: int, longest: int) -> None:
    """Delete the labels whose windows all end by the horizon. Call it before those are deleted."""
    time = schema.labels.c.time_us
    if windows.gap:  # A session that is still open may have begun long before.
        expired = sa.exists().where(
            holds_label(windows, longest), schema.windows.c.end_us <= horizon
        )
        stale = (time < horizon) & expired.correlate(schema.labels)
    else:
        stale = time < floor_to(horizon - windows.size_us, windows.slide_us) + windows.slide_us
    connection.execute(schema.labels.delete().where(stale))


def _margin(windows: Windows) -> int:
    """The least time from an item to the end of its window. Without windows, both are at 0."""
    return windows.gap_us or int(windows.timed)


def _labels_within(
    connection: sa.Connection, windows: Windows, rows: pa.Table
) -> dict[int, list[Record]]:
    """The labels in each row's window, by the number of the row, where it has any."""
    key_ids, starts, ends = map(bulk.to_list, rows.select(["key_id", "start_us", "end_us"]))
    columns, time_of = schema.labels.c, attrgetter("time_us")
    query = sa.select(*columns["serial", "key_id", "time_us", "dist", "truth"]).where(
        columns.time_us.between(min(starts), max(ends)), bulk.among(columns.key_id, set(key_ids))
    )
    by_key = defaultdict(list)
    for label in connection.execute(query.order_by(columns.time_us)):
        by_key[label.key_id].append(label)
    found, margin = {}, _margin(windows)
    for row, key_id in enumerate(key_ids):
        if labels := by_key.get(key_id):
            first = bisect_left(labels, starts[row], key=time_of)
            found[row] = labels[first : bisect_right(labels, ends[row] - margin, key=time_of)]
    return {row: labels for row, labels in found.items() if labels}


def _checked(summaries: SummaryTable) -> Ints:
    """How many items of each summary have a known truth."""
    found = summaries.estimate_input("truth")
    assert found is not None
    with np.errstate(all="ignore"):
        return found[0].estimate(found[1], summaries.plan.settings)["checked"]


def _checked_items(labels: Sequence[Record], all_text: bool) -> Items:
    """The labelled items, each with its truth."""
    truths = [json.loads(label.truth) for label in labels]
    true = _items([{} if truth is None else {truth: 1.0} for truth in truths], all_text)
    items = _items([json.loads(label.dist) for label in labels], all_text)
    return items.with_true_values(true, np.ones(len(labels), bool))


def _items(dists: Sequence[dict[str, float]], all_text: bool) -> Items:
    """Items from values as text. Unlike in `Items.from_dicts`, `None` or `inf` is a label."""
    column = pa.array([value for dist in dists for value in dist], pa.string())
    read, as_labels = read_column(column, all_text), read_column(column, True)
    is_word = np.zeros(len(column), bool)
    for unusable in (read.absent, read.infinite):
        if unusable is not None:
            is_word |= unusable
    both = DictionaryEncoded.concat([read.values, as_labels.values])
    return Items(
        RaggedRows.of_lengths(np.array(list(map(len, dists)), np.int64)),
        both.take(np.arange(len(column)) + len(column) * is_word).trimmed(),
        np.array([probability for dist in dists for probability in dist.values()], np.float64),
    )
