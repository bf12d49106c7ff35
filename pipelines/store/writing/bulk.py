"""Bulk SQL: inserting Arrow tables by each driver's fastest way, and matching many values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from ....sketches.kernels.arrays import unchunked

_LISTED = 200
_SQLITE_PARAMETERS = 999


def insert(connection: sa.Connection, table: sa.Table, rows: pa.Table) -> None:
    """Insert rows that have some of the table's columns. Times and JSON must be given as text."""
    # Leave out columns that are all null: SQLite's driver binds a null far slower than a number.
    rows = rows.select([name for name in rows.column_names if rows[name].null_count < len(rows)])
    quote = connection.dialect.identifier_preparer.quote
    target = f"{table.name} ({', '.join(map(quote, rows.column_names))})"
    records = zip(*map(to_list, rows.columns), strict=True)
    driver: Any = connection.connection.driver_connection
    if connection.dialect.name == "sqlite":
        # Each statement opens every index anew, so one statement inserts many rows. OR FAIL saves
        # the statement journal: an error rolls back the whole transaction anyway.
        placeholders = f"({','.join('?' * rows.num_columns)})"
        while chunk := list(islice(records, _SQLITE_PARAMETERS // rows.num_columns)):
            tuples = ",".join([placeholders] * len(chunk))
            parameters = list(chain.from_iterable(chunk))
            driver.execute(f"INSERT OR FAIL INTO {target} VALUES {tuples}", parameters)
        return
    with driver.cursor() as cursor, cursor.copy(f"COPY {target} FROM STDIN") as copy:
        for record in records:
            copy.write_row(record)


def to_list(column: pa.Array | pa.ChunkedArray) -> list[Any]:
    """A column as a Python list. Going through numpy is several times faster than `to_pylist`."""
    array = unchunked(column)
    values = array.to_numpy(zero_copy_only=False)
    if array.null_count and values.dtype != object:
        values = values.astype(object)
        values[array.is_null().to_numpy(zero_copy_only=False)] = None
    return values.tolist()


def grouped(places: Iterable[tuple[int, bytes]]) -> dict[int, set[bytes]]:
    """Group (instant, key id) pairs into the set of key ids at each instant."""
    keys = defaultdict(set)
    for instant, key_id in places:
        keys[instant].add(key_id)
    return keys


def among(column: sa.ColumnElement[Any], values: Collection[Any]) -> sa.ColumnElement[bool]:
    """A condition that is true of all `values`, and may be true of others.

    Many values are matched by their range, which is cheaper to send and to search than a list.
    """
    if len(values) <= _LISTED:
        return column.in_(list(values))
    return column.between(min(values), max(values))
