"""A store as the place for alerts."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from ...results.output import Output
from ...results.rows import Results
from .. import catalog, schema
from ..database import Database
from .layout import alert_rows


def record(connection: sa.Connection, rows: pa.Table) -> None:
    """A window's alert is kept once, however often it is replayed."""
    dialect = sqlite if connection.dialect.name == "sqlite" else postgresql
    bounds = {"window_start": "start_us", "window_end": "end_us"}
    records = [
        row | {text: row[text] and row[number] for text, number in bounds.items()}
        for row in rows.to_pylist()
    ]
    connection.execute(dialect.insert(schema.alerts).on_conflict_do_nothing(), records)


class AlertsTable(Output[Results]):
    """For a store that takes only the alerts. One that takes the results keeps them anyway."""

    def __init__(self, target: str) -> None:
        self._database = Database(target)
        self._database.write(lambda connection: catalog.create(connection, self._database.name))

    def write(self, batch: Sequence[Results], /) -> None:
        def insert(connection: sa.Connection) -> None:
            catalog.create(connection, self._database.name)
            record(connection, rows)

        if batch and (rows := alert_rows(Results.joined(batch))):
            self._database.write(insert)

    def close(self) -> None:
        self._database.close()

    abort = close
