"""The interface that `Database` needs from SQLite and from PostgreSQL."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, ClassVar, Protocol

import sqlalchemy as sa

# Row values stay out of error messages. JSON is serialized before the write lock is taken.
ENGINE_OPTIONS: dict[str, Any] = {"hide_parameters": True, "json_serializer": str}


class ConcurrentCreate(Exception):
    """A new SQLite file could not be linked into place, usually as another job created it first.

    Nothing was committed. The transaction can be run again at once, on the file itself.
    """


class Backend(Protocol):
    """Connections and transactions for one kind of database."""

    error: ClassVar[type[Exception]]
    """The base class of the driver's errors."""

    def reading(self) -> AbstractContextManager[sa.Connection]:
        """A read-only transaction that sees one snapshot."""
        ...

    def writing(self, seconds: float) -> AbstractContextManager[sa.Connection]:
        """A transaction that holds the store's write lock, for which it waits up to `seconds`."""
        ...

    def is_transient(self, error: Any) -> bool:
        """Whether a driver's error means down or locked, so that a retry may succeed."""
        ...

    def close(self) -> None: ...
