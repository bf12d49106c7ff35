"""Transactions on a store, with their retries and their errors.

Writers take one lock on the whole store, for the length of a transaction. That lets them create
tables, read before they write, and number revisions in the order of their commits, with no chance
of a deadlock. Readers see a snapshot and take no lock.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import sqlalchemy as sa
import tenacity
from sqlalchemy.exc import DBAPIError

from ..addresses.retry import retry_timeout
from ..addresses.targets import kind_of, path_of
from ..errors import ProbstreamError, UsageError
from ..text import redact, say
from .backends.backend import Backend, ConcurrentCreate
from .backends.sqlite import Sqlite

T = TypeVar("T")

_LOCK_SECONDS = 2
"""The timeout of one wait for the write lock. Short, repeated waits let Ctrl-C through."""


class _Unavailable(ProbstreamError):
    """A transient failure: the database is down or locked."""


class Database:
    """The SQLite file or PostgreSQL database at `target`. It connects lazily and is thread-safe.

    `name` is the target without its password. `path` is None for PostgreSQL.
    """

    def __init__(self, target: str) -> None:
        self.name = redact(target)
        self.path: Path | None = None
        self._backend: Backend
        match kind_of(target, otherwise="sqlite") if _may_be_store(target) else None:
            case "postgresql":
                from .backends.postgres import Postgres

                self._backend = Postgres(target)
            case "sqlite":
                self.path = path_of(target).absolute()
                self._backend = Sqlite(self.path, self.name)
            case _:
                raise UsageError(
                    f"{self.name} is not a store; name a .db file or a postgresql:// address "
                    "that `probstream run --output` wrote"
                )

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A connection in a read-only transaction, which sees one snapshot. It is not retried."""
        with self._errors_of("read"), self._backend.reading() as connection:
            yield connection

    def read(self, work: Callable[[sa.Connection], T], seconds: float) -> T:
        """Run `work` in a read-only transaction, retrying transient failures for `seconds`."""

        def attempt() -> T:
            with self.reading() as connection:
                return work(connection)

        return _retry(attempt, seconds)

    def write(self, work: Callable[[sa.Connection], T], seconds: float | None = None) -> T:
        """Run `work` in one transaction under the write lock, retrying transient failures.

        `work` may run more than once, and may use the driver's own connection.
        """

        def transact() -> T:
            with self._errors_of("write to"), self._backend.writing(_LOCK_SECONDS) as connection:
                return work(connection)

        def attempt() -> T:
            with suppress(ConcurrentCreate):
                return transact()
            return transact()

        return _retry(attempt, retry_timeout() if seconds is None else seconds)

    def close(self) -> None:
        self._backend.close()

    @contextmanager
    def _errors_of(self, verb: str) -> Iterator[None]:
        """Turn a driver's error into a `ProbstreamError`, or `_Unavailable` if transient."""
        try:
            yield
        except (DBAPIError, self._backend.error) as error:
            original = getattr(error, "orig", error)
            lost = getattr(error, "connection_invalidated", False)
            kind = _Unavailable if lost or self._backend.is_transient(original) else ProbstreamError
            cause = str(original).strip().partition("\n")[0]
            raise kind(f"cannot {verb} {self.name}: {cause}") from error


def _retry(attempt: Callable[[], T], seconds: float) -> T:
    """Call `attempt` with exponential backoff while the store is unavailable, up to `seconds`."""

    def announce(state: tenacity.RetryCallState) -> None:
        if state.attempt_number == 1 and state.outcome:
            say(f"{state.outcome.exception()}; trying again for up to {seconds:g} s")

    return tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(_Unavailable),
        stop=tenacity.stop_after_delay(seconds),
        wait=tenacity.wait_random_exponential(multiplier=0.1, max=2),
        before_sleep=announce,
        reraise=True,
    )(attempt)


def _may_be_store(target: str) -> bool:
    return "://" not in target or target.lower().startswith(("postgres", "sqlite"))
