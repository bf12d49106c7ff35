"""Migration of a store's tables to this release's schema. No data is dropped or rewritten."""

from __future__ import annotations

import sqlalchemy as sa
from sqlalchemy.schema import CreateColumn

from . import schema


def extend_schema(connection: sa.Connection) -> None:
    """Add the tables, columns, indexes and views that the store lacks, under the write lock.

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
        for index in table.indexes:
            index.create(connection, checkfirst=True)
    _extend_top_values(connection, inspector)


def _extend_top_values(connection: sa.Connection, inspector: sa.Inspector) -> None:
    """Create the view that has a row for each entry of `top`, or add the columns that it lacks.

    New columns come last. PostgreSQL then keeps the view's grants, and the views built on it.
    """
    view, sqlite = schema.TOP_VALUES, connection.dialect.name == "sqlite"
    exists = view in inspector.get_view_names()
    present = [column["name"] for column in inspector.get_columns(view)] if exists else []
    entries, wanted = _top_values(sqlite=sqlite)
    if wanted.keys() <= set(present):
        return
    names = (name for name in dict.fromkeys([*present, *wanted]) if name in wanted)
    listed = ", ".join(f'{wanted[name]} AS "{name}"' for name in names)
    if sqlite:
        connection.exec_driver_sql(f"DROP VIEW IF EXISTS {view}")
    connection.exec_driver_sql(
        f"CREATE {'' if sqlite else 'OR REPLACE '}VIEW {view} AS "
        f"SELECT {listed} FROM {schema.windows.name} AS w, {entries}"
    )


def _top_values(*, sqlite: bool) -> tuple[str, dict[str, str]]:
    """The SQL that lists the entries of a window `w`, and that of each column of the view."""
    if sqlite:
        entries, rank, field = "json_each(w.top) AS e", "e.key + 1", "json_extract(e.value, '$.{}')"
    else:
        entries = "jsonb_array_elements(w.top) WITH ORDINALITY AS e (value, place)"
        rank, field = "e.place", "e.value ->> '{}'"
    place = {name: f"w.{name}" for name in ("key", "window_start", "window_end", "pane")}
    fields = {
        name: f"CAST({field.format(inner)} AS {kind})"
        for name, (inner, kind) in schema.value_fields().items()
    }
    more = {name: f"w.{name}" for name in ("start_us", "end_us", "disjoint")}
    return entries, place | fields | more | {"rank": rank}
