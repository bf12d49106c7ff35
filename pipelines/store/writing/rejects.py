"""A store as the place for rejected records."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from ...results.output import Output
from ...results.tally import Reject
from .. import catalog, schema
from ..database import Database


class RejectsTable(Output[Reject]):
    """Commits every batch. A record that a restart reads again is kept once."""

    def __init__(self, target: str) -> None:
        self._database = Database(target)
        self._database.write(self._create)

    def write(self, batch: Sequence[Reject], /) -> None:
        now = time.time_ns() // 1000
        rows = [_row(reject, now) for reject in batch]
        dialect = sqlite if self._database.path else postgresql

        def insert(connection: sa.Connection) -> None:
            self._create(connection)
            connection.execute(dialect.insert(schema.rejects).on_conflict_do_nothing(), rows)

        if rows:
            self._database.write(insert)

    def close(self) -> None:
        self._database.close()

    abort = close

    def _create(self, connection: sa.Connection) -> None:
        catalog.create(connection, self._database.name)


def _row(reject: Reject, now: int) -> dict[str, Any]:
    return {
        "rejected_at": now,
        "reason": schema.storable(reject.reason),
        "place": schema.storable(reject.place),
        "record": schema.storable(reject.record),
        "late": reject.late,
        "digest": hashlib.sha256(schema.utf8(f"{reject.place}\0{reject.record}")).digest()[:16],
    }
