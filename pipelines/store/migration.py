"""Migration of a store's tables to this release's schema. Nothing is dropped or rewritten."""

from __future__ import annotations

import sqlalchemy as sa
from sqlalchemy.schema import CreateColumn

from . import schema


def extend_schema(connection: sa.Connection) -> None:
    """Add the tables, columns and views that the store lacks. The caller holds the write lock.

    Sketches of any version merge, so they stay as they are. A new aggregate's columns are added
    here too, and need no new format.
    """
    schema.metadata.create_all(connection)
    inspector = sa.inspect(connection)
    for table in schema.metadata.sorted_tables:
        present = {column["name"] for column in inspector.get_columns(table.name)}
        for column in (column for column in table.columns if column.name not in present):
            definition = CreateColumn(column).compile(dialect=connection.dialect)
            connection.exec_driver_sql(f"ALTER TABLE {table.name} ADD COLUMN {definition}")
    if schema.TOP_VALUES not in inspector.get_view_names():
        connection.exec_driver_sql(f"CREATE VIEW {schema.TOP_VALUES} AS {_top_values(connection)}")


def _top_values(connection: sa.Connection) -> str:
    """The SELECT of the view that has a row for each entry of `top`, as `--per-value` has."""
    if connection.dialect.name == "sqlite":
        entries, rank, field = "json_each(w.top) AS e", "e.key + 1", "json_extract(e.value, '$.{}')"
    else:
        entries = "jsonb_array_elements(w.top) WITH ORDINALITY AS e (value, place)"
        rank, field = "e.place", "e.value ->> '{}'"
    fields = (
        f"CAST({field.format(inner)} AS {kind}) AS {name}"
        for name, (inner, kind) in schema.value_fields().items()
    )
    window = (f"w.{name}" for name in ("key", "window_start", "window_end", "pane"))
    more = "w.start_us", "w.end_us", "w.disjoint", f"{rank} AS rank"
    return (
        f"SELECT {', '.join([*window, *fields, *more])} FROM {schema.windows.name} AS w, {entries}"
    )
