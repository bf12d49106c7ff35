"""Which panes replace which stored windows, and the statements that do it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from ...results.settings import JobSettings
from .. import catalog, schema
from ..querying.merging import batched
from ..selection import Grid
from . import bulk, rollups

_BATCH = 5000
_COMPARED = ("key_id", "start_us", "end_us", "items", "pane")
_RIPENESS = {"early": 0, "on_time": 1, "late": 2}


class _Held(NamedTuple):
    """A stored window, which has an `id`, or one about to be stored, which has a `row`."""

    start: int
    end: int
    items: int
    pane: str
    id: int | None = None
    row: int | None = None


@dataclass
class Outcome:
    """`replaced` counts stored windows, and `ignored` panes that held less than the store."""

    written: int = 0
    replaced: int = 0
    ignored: int = 0
    dropped: int = 0
    finished: rollups.Span = field(default_factory=rollups.Span)


def upsert(
    connection: sa.Connection,
    name: str,
    settings: JobSettings,
    tables: Iterable[pa.Table],
    *,
    live: bool,
) -> Outcome:
    """Write the rows as one revision. The caller holds the lock."""
    stored = catalog.claim(connection, name, settings)
    grid, outcome = Grid(settings.windows), Outcome()
    revision, longest = stored.revision + 1, stored.longest
    displaces = _superseded if live else _overlapped
    for batch in (t.slice(at, _BATCH) for t in tables for at in range(0, len(t), _BATCH)):
        key_ids, *fields = (bulk.to_list(batch[name]) for name in _COMPARED)
        panes = [_Held(*pane, row=row) for row, pane in enumerate(zip(*fields, strict=True))]
        held = _neighbours(connection, key_ids, panes, longest if settings.windows.gap else None)
        removed: list[tuple[bytes, _Held]] = []
        for key_id, pane in zip(key_ids, panes, strict=True):
            # Sessions may touch any other of their key. Other windows meet only their own kind.
            rivals = held[key_id, None if settings.windows.gap else pane.start]
            if (losers := displaces(pane, rivals) if rivals else []) is None:
                outcome.ignored += 1
                continue
            for loser in losers:
                rivals.remove(loser)
                if loser.id is not None:
                    removed.append((key_id, loser))
                if loser.start < pane.start:  # No row will tell readers that this stretch changed.
                    catalog.update(connection, identity=catalog.new_identity())
            rivals.append(pane)
            longest = max(longest, pane.end - pane.start)
        added = sorted(w.row for rivals in held.values() for w in rivals if w.row is not None)
        for ids in batched((window.id for _, window in removed), _BATCH):
            connection.execute(schema.windows.delete().where(schema.windows.c.id.in_(ids)))
        if added:
            rows = batch if len(added) == len(batch) else batch.take(added)
            rows = rows.append_column("revision", pa.array(np.full(len(rows), revision)))
            bulk.insert(connection, schema.windows, rows)
        touched = [(key_id, window.start) for key_id, window in removed]
        rollups.invalidate(
            connection, grid, touched + [(key_ids[n], panes[n].start) for n in added]
        )
        outcome.written += len(added)
        outcome.replaced += len(removed)
        outcome.finished.extend(panes[n].start for n in added if panes[n].pane != "early")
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
    connection: sa.Connection, key_ids: list[bytes], panes: list[_Held], sessions: int | None
) -> defaultdict[tuple[bytes, int | None], list[_Held]]:
    """The stored windows that the batch could touch. `sessions` is the longest stored one."""
    columns = schema.windows.c
    starts = {pane.start for pane in panes}
    query = sa.select(*columns["key_id", "start_us", "end_us", "items", "pane", "id"]).where(
        bulk.among(columns.key_id, set(key_ids))
    )
    if sessions is None:
        query = query.where(bulk.among(columns.start_us, starts))
    else:
        last = max(pane.end for pane in panes)
        query = query.where(
            columns.start_us.between(min(starts) - sessions, last), columns.end_us > min(starts)
        )
    held = defaultdict(list)
    for key_id, *window in connection.execute(query):
        held[key_id, window[0] if sessions is None else None].append(_Held(*window))
    return held
