"""Transactions on SQLite and PostgreSQL. All that differs between the two is here.

Writers take one lock on the whole store, for the length of a transaction. That is what lets them
create tables, read before they write, and number revisions in the order of their commits, with no
chance of a deadlock. Readers see a snapshot and take no lock.
"""

from __future__ import annotations

import os
import re
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sa
import tenacity
from sqlalchemy.exc import ArgumentError, DBAPIError, InterfaceError, OperationalError

from ..addresses.patience import patience
from ..addresses.targets import kind_of, path_of
from ..errors import ProbstreamError, UsageError
from ..text import redact, say

T = TypeVar("T")

_LOCK_SECONDS = 2
"""One wait for the lock. Waits are repeated; short ones let Ctrl-C in."""

_POSTGRES_DEFAULTS = {
    "application_name": "probstream",
    "client_encoding": "utf8",
    "connect_timeout": "10",
    # Without these, a server that vanished holds its client for hours.
    "keepalives_idle": "20",
    "keepalives_interval": "5",
    "tcp_user_timeout": "60000",
}
_POSTGRES_WRITE = [
    "SET LOCAL lock_timeout = '{seconds}s'; SET LOCAL jit = off; "
    # A frozen writer must not keep the lock from the others.
    "SET LOCAL idle_in_transaction_session_timeout = '60s'; "
    "SELECT pg_advisory_xact_lock(hashtext('probstream'), hashtext(current_schema()))"
]
_POSTGRES_READ = [
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY; "
    "SET LOCAL lock_timeout = '10s'; SET LOCAL jit = off; SET LOCAL cursor_tuple_fraction = 1"
]
_SQLITE_WRITE = ["PRAGMA journal_size_limit = 67108864", "BEGIN IMMEDIATE"]
_SQLITE_READ = ["PRAGMA query_only = ON", "PRAGMA busy_timeout = 30000", "BEGIN"]
# A failure to connect has no SQLSTATE. These are the ones that waiting will not mend.
_REFUSED = re.compile("authentication failed|no password|pg_hba|does not exist|invalid .* value")


class Database:
    """Opens nothing until it is used, and may be shared among threads."""

    def __init__(self, target: str) -> None:
        self.name = redact(target)
        # Rows stay out of error messages. JSON comes as text, made before the lock is taken.
        options: dict[str, Any] = {"hide_parameters": True, "json_serializer": str}
        self.path: Path | None = None
        self._anchor = _Anchor()
        match kind_of(target, otherwise="sqlite") if _may_be_store(target) else None:
            case "postgresql":
                self._engine = _postgres_engine(target, options)
            case "sqlite":
                self.path = path_of(target).absolute()
                # A connection for each transaction follows a file that was replaced.
                self._engine = sa.create_engine(
                    "sqlite://", creator=self._connect_sqlite, poolclass=sa.NullPool, **options
                )
            case _:
                raise UsageError(
                    f"{self.name} is not a store; name a .db file or a postgresql:// address "
                    "that `probstream run --output` wrote"
                )

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._failing("read"), self._engine.connect() as connection:
            for statement in _SQLITE_READ if self.path else _POSTGRES_READ:
                connection.exec_driver_sql(statement)
            yield connection

    def read(self, work: Callable[[sa.Connection], T], seconds: float) -> T:
        """As `reading`, for a job that would rather wait some `seconds` than fail."""

        def attempt() -> T:
            with self.reading() as connection:
                return work(connection)

        return self._retry(attempt, seconds)

    def write(self, work: Callable[[sa.Connection], T], seconds: float | None = None) -> T:
        """Run `work` in one transaction, under the lock. It may be run more than once."""

        def attempt() -> T:
            with self._failing("write to"):
                if self.path:
                    self._anchor.hold(self.path)
                with self._engine.begin() as connection:
                    for statement in _SQLITE_WRITE if self.path else _POSTGRES_WRITE:
                        connection.exec_driver_sql(statement.format(seconds=_LOCK_SECONDS))
                    return work(connection)

        return self._retry(attempt, patience() if seconds is None else seconds)

    def close(self) -> None:
        self._engine.dispose()
        self._anchor.release()

    def _connect_sqlite(self) -> sqlite3.Connection:
        assert self.path
        if not self.path.is_file():
            raise UsageError(
                f"there is no store at {self.name}; `probstream run --output` makes one"
            )
        # Reading a write-ahead log takes a writable folder. With no log, nobody is writing.
        frozen = not os.access(self.path.parent, os.W_OK) and not Path(f"{self.path}-wal").exists()
        return sqlite3.connect(
            f"{self.path.as_uri()}?mode={'ro&immutable=1' if frozen else 'rw'}",
            uri=True,
            timeout=_LOCK_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )

    def _retry(self, attempt: Callable[[], T], seconds: float) -> T:
        def announce(state: tenacity.RetryCallState) -> None:
            if state.attempt_number == 1 and state.outcome:
                say(f"{state.outcome.exception()}; trying again for up to {seconds:g} s")

        return tenacity.Retrying(
            retry=tenacity.retry_if_exception(_may_pass),
            stop=tenacity.stop_after_delay(seconds),
            wait=tenacity.wait_random_exponential(multiplier=0.1, max=2),
            before_sleep=announce,
            reraise=True,
        )(attempt)

    @contextmanager
    def _failing(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (DBAPIError, sqlite3.Error) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise ProbstreamError(f"cannot {verb} {self.name}: {cause}") from error


class _Anchor:
    """A writer's idle connection to its SQLite file, which it makes if need be.

    The last connection to close locks the file to fold in the log. Without this one that would
    happen after every batch, and users' own readers would find the store locked.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._connection: sqlite3.Connection | None = None
        self._inode: int | None = None

    def hold(self, path: Path) -> None:
        with self._lock:
            if self._inode is None or self._inode != _inode(path):
                self.release()
                self._connection = sqlite3.connect(path, _LOCK_SECONDS, check_same_thread=False)
                self._connection.executescript("PRAGMA journal_mode = WAL; PRAGMA schema_version")
                self._inode = _inode(path)

    def release(self) -> None:
        with self._lock:
            if self._connection:
                self._connection.close()
            self._connection = self._inode = None


def _inode(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_ino
    return None


def _may_be_store(target: str) -> bool:
    return "://" not in target or target.lower().startswith(("postgres", "sqlite"))


def _postgres_engine(target: str, options: dict[str, Any]) -> sa.Engine:
    try:
        url = sa.make_url(target).set(drivername="postgresql+psycopg")
        if "@" in (url.host or ""):  # The rest of a password, which an error would show.
            raise ValueError
        return sa.create_engine(
            url.update_query_dict(_POSTGRES_DEFAULTS | dict(url.query)),
            isolation_level="READ COMMITTED",
            pool_pre_ping=True,
            pool_size=2,
            max_overflow=-1,
            **options,
        )
    except (ArgumentError, ValueError):
        raise UsageError(
            f"{redact(target)} is not a PostgreSQL address; write postgresql://user@host:port/name,"
            " with any @ or / in a password as %40 or %2F"
        ) from None


def _may_pass(failure: BaseException) -> bool:
    """Whether the database is down or locked, as opposed to refusing what was asked."""
    error = failure.__cause__
    if isinstance(original := getattr(error, "orig", error), sqlite3.Error):
        code = getattr(original, "sqlite_errorcode", 0) & 0xFF
        return code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)
    if not isinstance(error, DBAPIError):
        return False
    lost = error.connection_invalidated or isinstance(error, OperationalError | InterfaceError)
    return lost and not _REFUSED.search(str(original))
