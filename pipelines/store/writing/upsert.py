"""Which panes replace which stored windows, and the statements that do it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sqlalchemy as sa

from ...results.formats import json_text
from ...results.rows import Result
from ...results.settings import JobSettings
from .. import catalog, schema
from ..querying.merging import batched
from ..selection import Grid
from . import rollups

_BATCH = 500
_RIPENESS = {"early": 0, "on_time": 1, "late": 2}

Row = dict[str, Any]


class _Held(NamedTuple):
    """A stored window, which has an `id`, or one about to be stored, which has a `row`."""

    start: int
    end: int
    items: int
    pane: str
    id: int | None = None
    row: Row | None = None


@dataclass
class Outcome:
    """`replaced` counts stored windows, and `ignored` panes that held less than the store."""

    written: int = 0
    replaced: int = 0
    ignored: int = 0
    finished: rollups.Span = field(default_factory=rollups.Span)


def to_row(result: Result, grid: Grid) -> Row:
    if result.sketch is None:
        raise ValueError(
            "a store needs each result's sketch; use Result.of(pane, with_sketch=True)"
        )
    figures = result.figures
    quantiles, top = figures.get("quantiles"), figures.get("top")
    return {
        **schema.key_columns(result.key),
        "window_start": result.start,
        "window_end": result.end,
        "pane": result.pane,
        "items": figures["items"],
        **{name: figures.get(name) for name in schema.NUMBERS},
        "quantiles": None if quantiles is None else json_text(quantiles),
        "top": None if top is None else json_text(list(map(_storable_entry, top))),
        "disjoint": grid.is_disjoint(result.start or 0),
        # The one window of a run without windows stands at [0, 0).
        "start_us": result.start or 0,
        "end_us": result.end or 0,
        "sketch": result.sketch,
    }


def upsert(
    connection: sa.Connection, name: str, settings: JobSettings, rows: Iterable[Row], *, live: bool
) -> Outcome:
    """Write the rows as one revision. The caller holds the lock."""
    stored = catalog.claim(connection, name, settings)
    grid, outcome = Grid(settings.windows), Outcome()
    revision, longest = stored.revision + 1, stored.longest
    displaces = _superseded if live else _overlapped
    for batch in batched(rows, _BATCH):
        held = _neighbours(connection, batch, longest if settings.windows.gap else None)
        removed: list[tuple[bytes, _Held]] = []
        for row in batch:
            pane = _Held(row["start_us"], row["end_us"], row["items"], row["pane"], row=row)
            # Sessions may touch any other of their key. Other windows meet only their own kind.
            rivals = held[row["key_id"], None if settings.windows.gap else pane.start]
            if (losers := displaces(pane, rivals)) is None:
                outcome.ignored += 1
                continue
            for loser in losers:
                rivals.remove(loser)
                if loser.id is not None:
                    removed.append((row["key_id"], loser))
                if loser.start < pane.start:  # No row will tell readers that this stretch changed.
                    catalog.update(connection, identity=catalog.new_identity())
            rivals.append(pane)
            longest = max(longest, pane.end - pane.start)
        added = [window.row for rivals in held.values() for window in rivals if window.row]
        _apply(connection, grid, revision, removed, added)
        outcome.written += len(added)
        outcome.replaced += len(removed)
        outcome.finished.extend(row["start_us"] for row in added if row["pane"] != "early")
    if outcome.written:
        catalog.record_write(connection, revision, longest)
    return outcome


def _superseded(pane: _Held, rivals: list[_Held]) -> list[_Held] | None:
    """The windows that a live pane replaces, or None if the store already knows more.

    Panes are cumulative, so the one with more items is the newer, in whatever order they come.
    Sessions that overlap only in part hold different records, and both stay.
    """
    within = [old for old in rivals if pane.start <= old.start and old.end <= pane.end]
    if any(old.start <= pane.start and pane.end <= old.end for old in rivals if old not in within):
        return None
    same = [old.pane for old in within if (old.start, old.end) == (pane.start, pane.end)]
    known = sum(old.items for old in within), _RIPENESS[same[0]] if same else 0
    return within if (pane.items, _RIPENESS[pane.pane]) >= known else None


def _overlapped(pane: _Held, rivals: list[_Held]) -> list[_Held] | None:
    """The windows that a finite run's result replaces, whatever they hold."""
    return [
        old
        for old in rivals
        if old.start == pane.start or (old.start < pane.end and pane.start < old.end)
    ]


def _neighbours(
    connection: sa.Connection, batch: Sequence[Row], sessions: int | None
) -> defaultdict[tuple[bytes, int | None], list[_Held]]:
    """The stored windows that the batch could touch. `sessions` is the longest stored one."""
    columns = schema.windows.c
    starts = {row["start_us"] for row in batch}
    query = sa.select(*columns["key_id", "start_us", "end_us", "items", "pane", "id"]).where(
        columns.key_id.in_({row["key_id"] for row in batch})
    )
    if sessions is None:
        query = query.where(columns.start_us.in_(starts))
    else:
        last = max(row["end_us"] for row in batch)
        query = query.where(
            columns.start_us.between(min(starts) - sessions, last), columns.end_us > min(starts)
        )
    held = defaultdict(list)
    for key_id, *window in connection.execute(query):
        held[key_id, window[0] if sessions is None else None].append(_Held(*window))
    return held


def _apply(
    connection: sa.Connection,
    grid: Grid,
    revision: int,
    removed: list[tuple[bytes, _Held]],
    added: list[Row],
) -> None:
    table = schema.windows
    for ids in batched((window.id for _, window in removed), _BATCH):
        connection.execute(table.delete().where(table.c.id.in_(ids)))
    if added:
        connection.execute(table.insert(), [row | {"revision": revision} for row in added])
    touched = [(key_id, window.start) for key_id, window in removed]
    touched += [(row["key_id"], row["start_us"]) for row in added]
    rollups.invalidate(connection, grid, touched)


def _storable_entry(entry: dict[str, Any]) -> dict[str, Any]:
    value = entry["value"]
    return entry | {"value": schema.storable(value)} if isinstance(value, str) else entry
