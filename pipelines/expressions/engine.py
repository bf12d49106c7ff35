"""A DuckDB that can reach no file, network or extension, and takes nothing from the machine."""

from __future__ import annotations

import os
import re
import threading
from typing import Any

from ..errors import InvalidOption
from ..times import find_zone

_SETTINGS = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "temp_directory": "",
    "memory_limit": "1GB",
    "threads": 1,  # The job's workers already use every core.
}
_per_thread = threading.local()


class SqlError(Exception):
    """DuckDB refused or failed a query. The text is the first lines of its message."""


class Engine:
    """One connection, in which times with an offset are shown in the zone `timezone`."""

    def __init__(self, timezone: str) -> None:
        try:
            import duckdb
        except ImportError:
            raise InvalidOption(
                "--derive and --filter need DuckDB: pip install 'probstream[sql]'"
            ) from None
        self._error = duckdb.Error
        self._connection: Any = duckdb.connect(config=dict(_SETTINGS))
        self.rows("SET python_enable_replacements = false")
        self.rows("SET Calendar = 'gregorian'")
        try:
            self.rows("SET TimeZone = ?", _zone_name(timezone))
        except SqlError:
            raise InvalidOption(
                f"SQL does not know the --timezone {timezone}; give a name such as Asia/Kolkata"
            ) from None
        self.rows("SET lock_configuration = true")

    @staticmethod
    def shared(timezone: str = "UTC") -> Engine:
        """This thread's engine. A connection serves one query at a time, and no forked child."""
        engines, key = vars(_per_thread), f"{os.getpid()} {timezone}"
        if key not in engines:
            engines[key] = Engine(timezone)
        return engines[key]

    def rows(self, query: str, *parameters: str) -> list[tuple[Any, ...]]:
        try:
            return self._connection.execute(query, parameters).fetchall()
        except self._error as error:
            raise SqlError(_summary(error)) from None

    def type_of(self, sql: str, table: Any) -> str:
        """The SQL type of an expression over an Arrow table's columns, without computing it."""
        try:
            return str(self._select(sql, table).types[0])
        except self._error as error:
            raise SqlError(_summary(error)) from None

    def compute(self, sql: str, table: Any) -> Any:
        """An expression's value in each row of an Arrow table, as an Arrow array."""
        try:
            return self._select(sql, table).to_arrow_table().column(0).combine_chunks()
        except self._error as error:
            raise SqlError(_summary(error)) from None

    def _select(self, sql: str, table: Any) -> Any:
        self._connection.register("record", table)
        return self._connection.sql(f"SELECT {sql} FROM record")


def _zone_name(timezone: str) -> str:
    """The zone as DuckDB names it. It would drop the minutes of `UTC+05:30`."""
    return re.sub(r"^UTC(?=[+-])", "GMT", str(find_zone(timezone)))


def _summary(error: Exception) -> str:
    """The message on one line, without the quoted query and the list of a function's forms."""
    text = re.split(r"\n\s*(?:\n|LINE \d|Candidate)", str(error))[0]
    return " ".join(re.sub(r"^[\w ]+ Error: ", "", text).split())[:300]
