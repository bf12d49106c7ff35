"""Dropping what `--retain` no longer covers."""

from __future__ import annotations

import time

import sqlalchemy as sa

from .. import catalog, schema
from ..selection import Grid

_BELIEVED_AHEAD = 86_400 * 10**6


def expire(connection: sa.Connection, name: str, grid: Grid, retain_us: int) -> int:
    """Drop the windows that end that long before the newest, and say how many.

    The caller holds the lock. Time is the windows' own, so a replay keeps what a live job would.
    """
    windows, rollups, rejects = schema.windows.c, schema.rollups.c, schema.rejects.c
    now = time.time_ns() // 1000
    # One record with a wrong year must not cost the store everything else.
    believed = windows.end_us <= now + _BELIEVED_AHEAD + grid.windows.size_us + grid.windows.gap_us
    newest = connection.scalar(sa.select(sa.func.max(windows.end_us)).where(believed))
    if newest is None:
        return 0
    horizon = newest - retain_us
    dropped = connection.execute(schema.windows.delete().where(windows.end_us <= horizon)).rowcount
    stored = catalog.read(connection, name)
    if stored and stored.horizon == horizon and not dropped:
        return 0
    catalog.update(connection, horizon_us=horizon)
    for length in grid.rollups:
        stale = rollups.length_us == length, rollups.bucket_us < horizon, rollups.start_us < horizon
        connection.execute(schema.rollups.delete().where(*stale))
    connection.execute(schema.alerts.delete().where(schema.alerts.c.end_us <= horizon))
    # A reject may have no time, so it takes that of the newest window when it is first seen here.
    connection.execute(
        schema.rejects.update().where(rejects.dated_us.is_(None)), {"dated_us": newest}
    )
    connection.execute(schema.rejects.delete().where(rejects.dated_us <= horizon))
    return dropped
