"""Putting a job's rows in place of the stored windows that they replace."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from ....sketches.items.values import pc
from ...results.settings import JobSettings
from ...times import iso
from .. import catalog, schema
from ..selection import Grid
from . import bulk, rollups
from .rivalry import COMPARED, Shrinkage, Window, settle

_BATCH = 5000
_FEW_STARTS = 2
"""Rows come by window and key. A batch across two windows spans all keys, unlike its parts."""


@dataclass
class Outcome:
    """`replaced` counts stored windows, and `ignored` panes that held less than the store."""

    written: int = 0
    replaced: int = 0
    ignored: int = 0
    dropped: int = 0
    revision_before: int = 0
    shrunk: int = 0
    """How many windows of a finite run hold under half of the items that they replaced."""
    worst_loss: tuple[int, str] = (0, "")
    """The most items that one of those lost, and a description of that window."""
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
    grid, outcome = Grid(settings.windows), Outcome(revision_before=stored.revision)
    revision, longest = stored.revision + 1, stored.longest
    for batch in (t.slice(at, _BATCH) for t in tables for at in range(0, len(t), _BATCH)):
        held = _neighbours(connection, batch, longest if settings.windows.gap else None)
        verdict = settle(batch, held, live=live, sessions=bool(settings.windows.gap))
        outcome.ignored += verdict.ignored
        if not (rows := verdict.rows):
            continue
        if verdict.uncovered:
            catalog.update(connection, identity=catalog.new_identity())
        for at in range(0, len(verdict.removed), _BATCH):
            ids = [window.id for window in verdict.removed[at : at + _BATCH]]
            connection.execute(schema.windows.delete().where(schema.windows.c.id.in_(ids)))
        # Only a store that tracks chances can hold alerts of its windows.
        if verdict.removed and not live and settings.summary.get("chances"):
            _delete_alerts(connection, verdict.removed, sessions=bool(settings.windows.gap))
        revisions = pa.array(np.full(len(rows), revision))
        bulk.insert(connection, schema.windows, rows.append_column("revision", revisions))
        removed = ((window.start, window.key_id) for window in verdict.removed)
        rollups.invalidate(connection, grid, bulk.grouped(chain(_places(rows), removed)))

        starts, ends = rows["start_us"].to_numpy(), rows["end_us"].to_numpy()
        longest = max(longest, int((ends - starts).max()))
        outcome.written += len(rows)
        outcome.replaced += len(verdict.removed)
        outcome.shrunk += len(verdict.shrunk)
        if verdict.shrunk:
            outcome.worst_loss = max(outcome.worst_loss, _worst_loss(batch, verdict.shrunk))
        outcome.finished.extend(starts[pc.not_equal(rows["pane"], "early").to_numpy()].tolist())
    if outcome.written:
        catalog.record_write(connection, revision, longest)
    return outcome


def _worst_loss(batch: pa.Table, shrunk: list[Shrinkage]) -> tuple[int, str]:
    """The most items that one window lost, and a description of that window for a warning."""
    row, before, after = max(shrunk, key=lambda one: one.items_before - one.items_after)
    key, start, end = (batch[name][row].as_py() for name in ("key", "start_us", "end_us"))
    whose = "" if key is None else f" for key {key!r}"
    when = f" at {iso(start)}" if end > start else ""
    return before - after, f"{before:,} became {after:,}{whose}{when}"


def _delete_alerts(connection: sa.Connection, replaced: list[Window], *, sessions: bool) -> None:
    """Delete the alerts that the replaced windows had raised."""
    # A session's start may have moved back since it raised an alert.
    starts = defaultdict(list)
    for window in replaced:
        starts[window.key_id].append(
            range(window.start, window.end if sessions else window.start + 1)
        )
    first, last = min(window.start for window in replaced), max(window.end for window in replaced)
    columns = schema.alerts.c
    nearby = sa.select(columns.start_us, columns.key_id).where(
        columns.start_us.between(first, last), bulk.among(columns.key_id, starts)
    )
    stale = bulk.grouped(
        (start, key_id)
        for start, key_id in connection.execute(nearby)
        if any(start in span for span in starts[key_id])
    )
    for start, key_ids in stale.items():
        connection.execute(
            schema.alerts.delete().where(columns.start_us == start, columns.key_id.in_(key_ids))
        )


def _places(rows: pa.Table) -> Iterator[tuple[int, bytes]]:
    return zip(bulk.to_list(rows["start_us"]), bulk.to_list(rows["key_id"]), strict=True)


def _neighbours(connection: sa.Connection, batch: pa.Table, sessions: int | None) -> list[Window]:
    """The stored windows that the batch could touch. `sessions` is the longest stored one."""
    columns, keys = schema.windows.c, bulk.grouped(_places(batch))
    any_key = bulk.among(columns.key_id, set().union(*keys.values()))
    if sessions is not None:
        first, last = min(keys), pc.max(batch["end_us"]).as_py()
        near = [
            any_key & columns.start_us.between(first - sessions, last) & (columns.end_us > first)
        ]
    elif len(keys) > _FEW_STARTS:
        near = [any_key & bulk.among(columns.start_us, keys)]
    else:
        near = [(columns.start_us == at) & bulk.among(columns.key_id, keys[at]) for at in keys]
    query = sa.select(*columns[(*COMPARED, "id")])
    return [Window(*row) for where in near for row in connection.execute(query.where(where))]
