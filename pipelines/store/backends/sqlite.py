"""The SQLite backend: one file with a write-ahead log (WAL)."""

from __future__ import annotations

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

import sqlalchemy as sa

from ...errors import UsageError
from .backend import ENGINE_OPTIONS
from .sqlite_create import drafting, is_absent
from .sqlite_readonly import has_immutable_readers, is_read_only, open_read_only, share_wal_files

_READ = ("PRAGMA query_only = ON", "BEGIN")
# A row takes a few KB. Pages that hold several waste less room, and take fewer calls to write.
_PAGES = "PRAGMA page_size = 16384"
_CACHE = "PRAGMA cache_size = -32768"
_LOG = "PRAGMA journal_mode = WAL"
_OPEN_LOG = "PRAGMA schema_version"
_WRITE = ("PRAGMA journal_size_limit = 67108864", _CACHE, "BEGIN IMMEDIATE")
_DRAFT = (_PAGES, _CACHE, "PRAGMA journal_mode = OFF", "BEGIN")
_READ_SECONDS = 30
_TRANSIENT = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)


class Sqlite:
    """A `Backend` for a SQLite file. The write lock is SQLite's own, by BEGIN IMMEDIATE."""

    error: ClassVar[type[Exception]] = sqlite3.Error

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name
        self._idle = _IdleConnection()
        self._engines: dict[tuple[Path, str, float], sa.Engine] = {}
        self._has_written = False

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        if not os.path.isfile(self._path):  # noqa: PTH113 (which, unlike Path's, never raises)
            raise UsageError(
                f"there is no store at {self._name}; `probstream run --output` makes one"
            )
        with ExitStack() as stack:
            read_only = is_read_only(self._path)
            mode = stack.enter_context(open_read_only(self._path)) if read_only else "rw"
            connection = stack.enter_context(self._connect(self._path, mode, _READ_SECONDS))
            _execute(connection, *_READ)
            if not read_only:
                _execute(connection, _OPEN_LOG)
                share_wal_files(self._path)
            yield connection

    def writing(self, seconds: float) -> AbstractContextManager[sa.Connection]:
        first, self._has_written = not self._has_written, True
        is_new = first and is_absent(self._path)
        return self._draft_transaction() if is_new else self._wal_transaction(seconds)

    def is_transient(self, error: Any) -> bool:
        return getattr(error, "sqlite_errorcode", 0) & 0xFF in _TRANSIENT

    def close(self) -> None:
        self._idle.release()

    @contextmanager
    def _wal_transaction(self, seconds: float) -> Iterator[sa.Connection]:
        """A write transaction on the store itself, through the write-ahead log."""
        self._idle.hold(self._path, seconds)
        with self._connect(self._path, "rw", seconds) as connection, connection.begin():
            if has_immutable_readers(self._path):
                _execute(connection, "PRAGMA wal_autocheckpoint = 0")
            _execute(connection, *_WRITE)
            yield connection

    @contextmanager
    def _draft_transaction(self) -> Iterator[sa.Connection]:
        """The transaction that creates the store, in a draft file with no log."""
        with drafting(self._path) as draft, self._connect(draft, "rwc", 0) as connection:
            with connection.begin():
                _execute(connection, *_DRAFT)
                yield connection
            _execute(connection, _LOG)

    def _connect(self, path: Path, mode: str, seconds: float) -> sa.Connection:
        def connect() -> sqlite3.Connection:
            address = f"{path.as_uri()}?mode={mode}"
            return sqlite3.connect(
                address, seconds, uri=True, isolation_level=None, check_same_thread=False
            )

        if (path, mode, seconds) not in self._engines:
            # No pool: a new connection for each transaction notices that the file was replaced.
            self._engines[path, mode, seconds] = sa.create_engine(
                "sqlite://", creator=connect, poolclass=sa.NullPool, **ENGINE_OPTIONS
            )
        return self._engines[path, mode, seconds].connect()


class _IdleConnection:
    """An idle connection that a writer keeps open to its SQLite file.

    The last connection to close locks the file for a WAL checkpoint. Without this one, that would
    happen after every batch, and users' own readers would find the store locked.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._connection: sqlite3.Connection | None = None
        self._inode: int | None = None

    def hold(self, path: Path, seconds: float) -> None:
        """Connect, creating the file if needed. Reconnect if the file was replaced or deleted."""
        with self._lock:
            if self._inode is None or self._inode != _inode(path):
                self.release()
                self._connection = sqlite3.connect(path, seconds, check_same_thread=False)
                self._connection.executescript(f"{_PAGES}; {_LOG}; {_OPEN_LOG}")
                self._inode = _inode(path)
                share_wal_files(path)

    def release(self) -> None:
        with self._lock:
            if self._connection:
                self._connection.close()
            self._connection = self._inode = None


def _execute(connection: sa.Connection, *statements: str) -> None:
    for statement in statements:
        connection.exec_driver_sql(statement).close()


def _inode(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_ino
    return None
