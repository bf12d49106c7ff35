"""`/api/slices`: the rows of `probstream query --by --against`, ranked for the page."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...pipelines.store.querying.arguments import Query
from ...pipelines.store.querying.result import QueryResult
from ...pipelines.store.querying.snapshot import StoreSnapshot
from ...pipelines.store.selection import Selection
from ...pipelines.times import iso
from .cost_model import MAX_TABLE_KEYS, require_affordable
from .params import PREVIOUS, BadRequest, Json, Params
from .steps import Step
from .stored_keys import as_bad_request, conditions_of
from .values import with_text

_MOVED_VALUES = 10
_LEVELS = ("avg", "median")
_FALSE_ALARM_RATE = 0.05
"""The chance that any row is called significant, if none has changed."""


def slices(snapshot: StoreSnapshot, params: Params, span: Step | None) -> Json:
    """A row for each group of keys over the range and, with `against`, what has moved."""
    if not snapshot.settings:
        return {"rows": [], "more": False, "comparison": None}
    start, end = span or (None, None)
    if params.against and (start is None or end is None or start == end):
        raise BadRequest("there is no stretch of time to compare in this range")
    against = span[1] - span[0] if span and params.against == PREVIOUS else params.against
    selection = Selection(start, end, params.keys)
    asked = Query(selection, by=params.by, against=against, adjust=snapshot.settings.adjust)
    cost = replace(selection, merge_keys=bool(params.by))
    require_affordable(snapshot, cost)
    with as_bad_request():
        if span and against:
            earlier = replace(cost, start=span[0] - against, end=span[1] - against)
            require_affordable(snapshot, earlier)
            return _compared(snapshot, asked, earlier)
        table = QueryResult(snapshot, asked).table().sort_by([("items", "descending")])
    rows = _rows(snapshot, asked, table)
    return {"rows": rows, "more": len(rows) < len(table), "comparison": None}


def _compared(snapshot: StoreSnapshot, asked: Query, earlier: Selection) -> Json:
    """The answer with `against`. Rows whose drift is significant come first, then by `drift`."""
    assert earlier.start is not None
    assert earlier.end is not None
    # With `fill`, a key that vanished has a row too.
    result = QueryResult(snapshot, replace(asked, fill=True))
    table = result.table()
    drift, p = (table[name].to_numpy() for name in ("drift", "drift_p"))
    significant = p * np.count_nonzero(~np.isnan(p)) < _FALSE_ALARM_RATE
    # A key that appeared or vanished has no drift, and is the greatest change of all.
    is_one_sided = np.isnan(drift)
    order = np.lexsort((-np.nan_to_num(drift), ~is_one_sided, ~significant))
    rows = _rows(snapshot, asked, table.append_column("significant", [significant]).take(order))

    items_by_key, items_before = snapshot.keys(earlier), Counter[str | None]()
    row_keys = result.row_keys(key for key, _ in items_by_key)
    for key, items in items_by_key:
        items_before[row_keys[key]] += items
    comparison = {
        "from": iso(earlier.start),
        "to": iso(earlier.end),
        "items": int(table["items"].to_numpy().sum()),
        "items_before": items_before.total(),
        "values": _moved_values(snapshot, asked) if items_before else [],
    }
    levels = [name for name in _LEVELS if any(row.get(name) is not None for row in rows)]
    before = _levels_before(snapshot, asked.between(earlier.start, earlier.end), levels)
    for row in rows:
        own = before.get(row["key"]) or dict.fromkeys(levels)
        row["before"] = {"items": items_before[row["key"]], **own}
    return {"rows": rows, "more": len(rows) < len(table), "comparison": comparison}


def _levels_before(
    snapshot: StoreSnapshot, earlier: Query, levels: list[str]
) -> dict[str | None, Json]:
    """These fields of each row in the earlier stretch. Labels have none, and cost no merge."""
    if not levels:
        return {}
    table = QueryResult(snapshot, replace(earlier, against=None)).table()
    return dict(zip(table["key"].to_pylist(), table.select(levels).to_pylist(), strict=True))


def _moved_values(snapshot: StoreSnapshot, asked: Query) -> list[Json]:
    """The values whose share of all the chosen keys' items has changed most."""
    if not snapshot.settings or "top" not in snapshot.settings.summary["aggregates"]:
        return []
    together = replace(asked.selection, merge_keys=True)
    table = QueryResult(snapshot, replace(asked, selection=together, by=(), per_value=True)).table()
    moved = np.abs(table["share"].to_numpy() - table["share_before"].to_numpy())
    order = np.argsort(-moved, kind="stable")[: min(_MOVED_VALUES, np.count_nonzero(moved > 0))]
    fields = ["value", "count", "share", "share_before", "change_z"]
    return [with_text(row) for row in table.select(fields).take(order).to_pylist()]


def _rows(snapshot: StoreSnapshot, asked: Query, table: pa.Table) -> list[Json]:
    """The first rows of a query's table as JSON, each with the `where` that selects its group."""
    times = ["window_start", "window_end"]
    rows = table.slice(0, MAX_TABLE_KEYS).drop_columns(times).to_pylist(maps_as_pydicts="strict")
    keys = [row["key"] for row in rows]
    conditions = conditions_of(snapshot, asked.by, keys) if asked.by else [None] * len(rows)
    for row, where in zip(rows, conditions, strict=True):
        row["where"] = where
        if row.get("top"):
            row["top"] = list(map(with_text, row["top"]))
    return rows
