"""`--retain`: dropping old windows, with their roll-ups, alerts and labels, and old rejects."""

from __future__ import annotations

import time

import sqlalchemy as sa

from .. import catalog, schema
from ..selection import WindowGrid
from .labels import expire_labels

_MAX_OUTLIERS = 3
"""How many isolated windows may be skipped. In a sparse stream, every window is isolated."""


def expire(connection: sa.Connection, name: str, grid: WindowGrid, retain_us: int) -> int:
    """Drop the windows that end `retain_us` or more before the store's event time.

    Their roll-ups, alerts and labels go too, as do rejects of that age. Returns the number of
    windows dropped. The caller holds the write lock.
    """
    windows, rollups, rejects = schema.windows.c, schema.rollups.c, schema.rejects.c
    newest = _event_time(connection, grid, retain_us)
    if newest is None:
        return 0
    horizon = newest - retain_us
    stored = catalog.read(connection, name)
    if stored and stored.labelled:
        expire_labels(connection, grid.windows, horizon, stored.longest)
    dropped = connection.execute(schema.windows.delete().where(windows.end_us <= horizon)).rowcount
    if stored and stored.horizon == horizon and not dropped:
        return 0
    catalog.update(connection, horizon_us=horizon)
    for length in grid.rollup_lengths:
        stale = rollups.length_us == length, rollups.bucket_us < horizon, rollups.start_us < horizon
        connection.execute(schema.rollups.delete().where(*stale))
    connection.execute(schema.alerts.delete().where(schema.alerts.c.end_us <= horizon))
    # A reject may have no event time, so it is dated with the store's when it is first seen here.
    connection.execute(
        schema.rejects.update().where(rejects.dated_us.is_(None)), {"dated_us": newest}
    )
    connection.execute(schema.rejects.delete().where(rejects.dated_us <= horizon))
    return dropped


def _event_time(connection: sa.Connection, grid: WindowGrid, retain_us: int) -> int | None:
    """The end of the newest window whose time can be trusted, or None if there is none.

    A record with a wrong date must not expire everything else, so three kinds of window are
    skipped: early panes, which the watermark has not reached; windows in the future; and a window
    that follows a long silence, as an outlier does once the end of the input has finished it.
    """
    columns, windows = schema.windows.c, grid.windows
    finished = sa.select(columns.start_us, columns.end_us).where(columns.pane != "early")
    finished = finished.order_by(columns.end_us.desc()).limit(1)

    def last_ending_by(instant: int) -> schema.Record | None:
        return connection.execute(finished.where(columns.end_us <= instant)).first()

    newest = last_ending_by(time.time_ns() // 1000 + windows.size_us + windows.gap_us)
    if newest is None:
        return None
    long_silence = max(retain_us // 10, windows.slide_us, windows.gap_us)
    for _ in range(_MAX_OUTLIERS):
        previous = last_ending_by(newest.start_us)
        if previous is None or newest.start_us - previous.end_us <= long_silence:
            break
        newest = previous
    return newest.end_us
