"""Outputs to a store's alerts and rejects tables. A row that a restart repeats is kept once."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from ...results.record_counts import Reject
from ...results.rows import Results
from ...results.sink import Sink, T
from .. import catalog, schema
from ..database import Database
from .rows import stored_columns

Row = dict[str, Any]


class SideTable(Sink[T]):
    """An output that converts each batch with `rows`, and commits it to one table."""

    def __init__(
        self, target: str, table: sa.Table, rows: Callable[[Sequence[T]], list[Row]]
    ) -> None:
        self._database, self._table, self._rows = Database(target), table, rows
        self._commit([])

    def write(self, batch: Sequence[T], /) -> None:
        if batch and (rows := self._rows(batch)):
            self._commit(rows)

    def close(self) -> None:
        self._database.close()

    abort = close

    def _commit(self, rows: list[Row]) -> None:
        def write(connection: sa.Connection) -> None:
            catalog.create(connection, self._database.name)
            insert_new(connection, self._table, rows)

        self._database.write(write)


def rejects_table(target: str) -> Sink[Reject]:
    """The output for `--rejects STORE`."""
    return SideTable(target, schema.rejects, _reject_rows)


def alerts_table(target: str) -> Sink[Results]:
    """The output for `--alerts STORE`. A store that takes the results keeps its alerts anyway."""
    return SideTable(target, schema.alerts, lambda batch: alert_rows(Results.joined(batch).alerts))


def insert_new(connection: sa.Connection, table: sa.Table, rows: list[Row]) -> None:
    """Insert the rows, skipping any whose unique key is already in the table."""
    if rows:
        dialect = sqlite if connection.dialect.name == "sqlite" else postgresql
        connection.execute(dialect.insert(table).on_conflict_do_nothing(), rows)


def alert_rows(alerts: pa.Table | None) -> list[Row]:
    """A result table of alerts as rows for `probstream_alerts`."""
    if not alerts:
        return []
    # These rows go through SQLAlchemy, whose time columns take microseconds and not text.
    bounds = {"window_start": "start_us", "window_end": "end_us"}
    return [
        row | {text: row[text] and row[number] for text, number in bounds.items()}
        for row in stored_columns(alerts).to_pylist()
    ]


def _reject_rows(batch: Sequence[Reject]) -> list[Row]:
    now = time.time_ns() // 1000
    return [
        {
            "rejected_at": now,
            "reason": schema.storable(one.reason),
            "place": schema.storable(one.place),
            "record": schema.storable(one.record),
            "late": one.late,
            "digest": hashlib.sha256(schema.utf8(f"{one.place}\0{one.record}")).digest()[:16],
        }
        for one in batch
    ]
