"""Inserting a job's windows, and deleting the stored windows that they replace."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from ....sketches.items.values import pc
from ...job.settings import JobSettings
from .. import catalog, schema
from ..selection import WindowGrid
from . import bulk, rollups
from .conflicts import COMPARED, WindowRow, resolve_conflicts
from .labels import with_labels
from .rows import slimmed

_BATCH = 5000
_FEW_STARTS = 2
"""A batch with up to this many window starts gets a conflict lookup for each start.

Rows are sorted by window and key, so each start has a narrow range of keys, while a batch that
crosses two windows spans all keys.
"""


@dataclass
class WriteStats:
    """What one write did: how many windows it wrote, replaced, ignored as older, and expired."""

    written: int = 0
    replaced: int = 0
    ignored: int = 0
    dropped: int = 0
    revision_before: int = 0
    """The store's revision before this write."""
    shrunk: int = 0
    """How many windows of a finite run hold under half of the items that they replaced."""
    worst_loss: tuple[int, str] = (0, "")
    """The most items that one such window lost, and a description of that window."""
    finished: rollups.TimeRange = field(default_factory=rollups.TimeRange)
    """The range of the starts of the written windows that are not early panes."""


def upsert(
    connection: sa.Connection,
    name: str,
    settings: JobSettings,
    tables: Iterable[pa.Table],
    *,
    live: bool,
) -> WriteStats:
    """Write tables of `window_rows` as one revision. The caller holds the write lock."""
    stored = catalog.register_job(connection, name, settings)
    sessions = bool(settings.windows.gap)
    grid, stats = WindowGrid(settings.windows), WriteStats(revision_before=stored.revision)
    revision, longest = stored.revision + 1, stored.longest
    for batch in (t.slice(at, _BATCH) for t in tables for at in range(0, len(t), _BATCH)):
        existing = _possible_conflicts(connection, batch, longest if sessions else None)
        plan = resolve_conflicts(batch, existing, live=live, sessions=sessions)
        stats.ignored += plan.ignored
        if not (rows := plan.rows):
            continue
        if plan.uncovered:
            catalog.update(connection, identity=catalog.new_identity())
        for at in range(0, len(plan.removed), _BATCH):
            ids = [window.id for window in plan.removed[at : at + _BATCH]]
            connection.execute(schema.windows.delete().where(schema.windows.c.id.in_(ids)))
        # Only a store that tracks chances can hold alerts of its windows.
        if plan.removed and not live and settings.summary.get("chances"):
            _delete_alerts(connection, plan.removed, sessions=sessions)
        for table in with_labels(connection, settings, rows).tables if stored.labelled else [rows]:
            insert_windows(connection, table, revision, slim=settings.slim or stored.slim)
        removed = ((window.start, window.key_id) for window in plan.removed)
        rollups.invalidate(connection, grid, bulk.grouped(chain(_places(rows), removed)))

        starts, ends = rows["start_us"].to_numpy(), rows["end_us"].to_numpy()
        longest = max(longest, int((ends - starts).max()))
        stats.written += len(rows)
        stats.replaced += len(plan.removed)
        stats.shrunk += len(plan.shrunk)
        stats.worst_loss = max([stats.worst_loss, *plan.shrunk])
        stats.finished.extend(starts[pc.not_equal(rows["pane"], "early").to_numpy()].tolist())
    if stats.written:
        catalog.record_write(connection, revision, longest)
    return stats


def insert_windows(connection: sa.Connection, rows: pa.Table, revision: int, *, slim: bool) -> None:
    rows = slimmed(rows) if slim else rows
    revisions = pa.array(np.full(len(rows), revision))
    bulk.insert(connection, schema.windows, rows.append_column("revision", revisions))


def _delete_alerts(connection: sa.Connection, replaced: list[WindowRow], *, sessions: bool) -> None:
    """Delete the alerts that the replaced windows had raised."""
    # An alert has its window's start, but a session's start may have moved back since then.
    starts = defaultdict(list)
    for window in replaced:
        stop = window.end if sessions else window.start + 1
        starts[window.key_id].append(range(window.start, stop))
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
    """The (start, key id) of each row."""
    return zip(bulk.to_list(rows["start_us"]), bulk.to_list(rows["key_id"]), strict=True)


def _possible_conflicts(
    connection: sa.Connection, batch: pa.Table, longest: int | None
) -> list[WindowRow]:
    """The stored windows that may conflict with the batch, and perhaps some more.

    `longest` is the length of the longest stored session, or None if the windows are not sessions.
    """
    columns, keys = schema.windows.c, bulk.grouped(_places(batch))
    any_key = bulk.among(columns.key_id, set().union(*keys.values()))
    if longest is not None:
        first, last = min(keys), pc.max(batch["end_us"]).as_py()
        starts_near = columns.start_us.between(first - longest, last)
        near = [any_key & starts_near & (columns.end_us > first)]
    elif len(keys) > _FEW_STARTS:
        near = [any_key & bulk.among(columns.start_us, keys)]
    else:
        near = [(columns.start_us == at) & bulk.among(columns.key_id, keys[at]) for at in keys]
    query = sa.select(*columns[(*COMPARED, "id")])
    return [WindowRow(*row) for where in near for row in connection.execute(query.where(where))]
