"""The PostgreSQL backend: one server, a list of hosts, or a connection pooler.

No state outlives a transaction on the server, since a pooler may give the next one another session.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, ClassVar

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import make_conninfo
from psycopg.errors import IdleInTransactionSessionTimeout, ReadOnlySqlTransaction
from sqlalchemy import event
from sqlalchemy.exc import ArgumentError

from ...errors import UsageError
from ...text import redact
from .backend import ENGINE_OPTIONS

_DEFAULTS = {
    "application_name": "probstream",
    "client_encoding": "utf8",
    "connect_timeout": "10",
    # Without these, a server that vanished holds its client for hours.
    "keepalives_idle": "20",
    "keepalives_interval": "5",
    "tcp_user_timeout": "60000",
}
_WRITE = (
    "SET LOCAL lock_timeout = '{seconds}s'; SET LOCAL jit = off; "
    # A frozen writer must not keep the lock from the others.
    "SET LOCAL idle_in_transaction_session_timeout = '60s'; "
    "SELECT pg_advisory_xact_lock(hashtext('probstream'), hashtext(current_schema()))"
)
_READ = (
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY; "
    "SET LOCAL lock_timeout = '10s'; SET LOCAL jit = off; SET LOCAL cursor_tuple_fraction = 1"
)
_TRANSIENT = (
    psycopg.OperationalError,
    psycopg.InterfaceError,
    IdleInTransactionSessionTimeout,
    ReadOnlySqlTransaction,  # As in a failover.
)
# A failure to connect has no SQLSTATE. These messages mark the permanent ones.
_REFUSED = re.compile(
    "authentication failed|no password|pg_hba|does not exist|invalid .* value"
    "|no such (database|user)|unsupported startup parameter|bouncer config error"  # PgBouncer's
)
_HOST_LIST = re.compile(r"([^/]*//(?:[^:/]*(?::[^@]*)?@)?+)([^/?@]*,[^/?@]*)(.*)")
_HOST = re.compile(r"(?:\[([^]]+)\]|([^:]+))(?::(\d+))?")


class Postgres:
    """A `Backend` for a postgresql:// URL. The write lock is an advisory lock on the schema."""

    error: ClassVar[type[Exception]] = psycopg.Error

    def __init__(self, target: str) -> None:
        try:
            url = _url(target)
            self._engine = sa.create_engine(
                url.difference_update_query(["prepare_threshold"]),
                connect_args={"prepare_threshold": _prepare_threshold(url)},
                isolation_level="READ COMMITTED",
                pool_pre_ping=True,
                pool_size=2,
                max_overflow=-1,
                **ENGINE_OPTIONS,
            )
        except (ArgumentError, ValueError):
            raise UsageError(
                f"{redact(target)} is not a PostgreSQL address; write "
                "postgresql://user@host:port/name, with any @ or / in a password as %40 or %2F"
            ) from None
        event.listen(self._engine, "do_connect", _prefer_primary)

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._engine.connect() as connection:
            connection.exec_driver_sql(_READ)
            yield connection

    @contextmanager
    def writing(self, seconds: float) -> Iterator[sa.Connection]:
        try:
            with self._engine.begin() as connection:
                connection.exec_driver_sql(_WRITE.format(seconds=seconds))
                yield connection
        except Exception as error:
            if isinstance(getattr(error, "orig", error), ReadOnlySqlTransaction):
                self._engine.dispose()  # A new connection may lead to the new primary.
            raise

    def is_transient(self, error: Any) -> bool:
        return isinstance(error, _TRANSIENT) and not _REFUSED.search(str(error))

    def close(self) -> None:
        self._engine.dispose()


def _url(target: str) -> sa.URL:
    """Parse a libpq URL into SQLAlchemy's form, and add the default connection parameters."""
    several = {}
    # libpq lists hosts as `a:5432,b:5433`, which SQLAlchemy takes only as parameters.
    if listed := _HOST_LIST.fullmatch(target):
        hosts = [host for text in listed[2].split(",") if (host := _HOST.fullmatch(text))]
        if len(hosts) <= listed[2].count(",") or listed[3].startswith("@"):
            raise ValueError
        several["host"] = ",".join(host[1] or host[2] for host in hosts)
        several["port"] = ",".join(host[3] or "" for host in hosts)
        target = listed[1] + listed[3]
    url = sa.make_url(target).set(drivername="postgresql+psycopg")
    if "@" in (url.host or ""):  # Part of a password, which an error message would show.
        raise ValueError
    for name in url.query.keys() - {"prepare_threshold"}:
        try:
            make_conninfo("", **{name: ""})
        except psycopg.ProgrammingError:
            raise UsageError(
                f"{redact(target)}: libpq has no connection parameter {name!r}; leave it out"
            ) from None
    return url.update_query_dict(_DEFAULTS | several | dict(url.query))


def _prepare_threshold(url: sa.URL) -> int | None:
    """psycopg's `prepare_threshold`. It is off by default: poolers lose prepared statements."""
    text = str(url.query.get("prepare_threshold", "none"))
    if not re.fullmatch(r"(?i)none|[0-9]+", text):
        raise UsageError(f"prepare_threshold takes a whole number or None, not {text!r}")
    # At 0 it would prepare even the strings of several statements, which the server refuses.
    return max(1, int(text)) if text.isdigit() else None


def _prefer_primary(dialect: Any, _record: Any, args: Any, parameters: dict[str, Any]) -> Any:
    """Of several hosts, connect to the primary. libpq would take the first, even a standby.

    Returning None lets SQLAlchemy connect in its usual way.
    """
    several = "," in (parameters.get("host") or os.environ.get("PGHOST", ""))
    chosen = "target_session_attrs" in parameters or "PGTARGETSESSIONATTRS" in os.environ
    if several and not chosen:
        with suppress(psycopg.OperationalError):  # A standby will still do for reading.
            return dialect.connect(*args, **parameters, target_session_attrs="read-write")
    return None
