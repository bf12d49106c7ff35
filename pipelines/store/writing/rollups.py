"""Coarser merges, which let a day be read from a few hundred sketches.

They are a cache. The transaction that changes a window deletes the roll-ups that hold it. They
are built afterwards and outside the lock, so that no pane waits for them and a crash costs only
speed.
"""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from ...errors import ProbstreamError
from ...text import say
from .. import catalog, schema
from ..database import Database
from ..querying.merging import Merged, batched, merge
from ..querying.pieces import pieces
from ..selection import ROLLUP_PIECES, Grid, Selection, floor_to

_BUILD = 100
"""How many roll-ups are held in memory, and stored together."""
_RETRY_SECONDS = 10

_Stretch = tuple[int, int, int]
"""A length of roll-up, and the start and end of a run of them."""


@dataclass
class Span:
    """The least and the greatest of some window starts."""

    bounds: tuple[int, int] | None = None

    def extend(self, starts: Iterable[int]) -> None:
        if known := [*starts, *(self.bounds or ())]:
            self.bounds = min(known), max(known)


class Builder:
    """Builds the roll-ups over the finished windows that one writer has stored."""

    def __init__(self, database: Database, grid: Grid) -> None:
        self._database, self._grid = database, grid
        self._owed = {length: Span() for length in grid.rollups}
        self._seen = Span()
        self._thread = ThreadPoolExecutor(1, "rollups")
        self._work: Future[None] | None = None
        self._stopped = threading.Event()
        self._warned = False

    def note(self, starts: Span) -> None:
        for span in (self._seen, *self._owed.values()):
            span.extend(starts.bounds or ())

    def start(self) -> None:
        """Build, in the background, those that are past correction."""
        if self._work is None or self._work.done():
            self._wait()
            if due := self._take_due(everything=False):
                self._work = self._thread.submit(self._build_all, due)

    def finish(self, *, everything: bool) -> None:
        self._wait()
        self._build_all(self._take_due(everything=everything))

    def stop(self) -> None:
        self._stopped.set()
        self._thread.shutdown()

    def _wait(self) -> None:
        work, self._work = self._work, None
        if work:
            work.result()

    def _take_due(self, *, everything: bool) -> list[_Stretch]:
        due = []
        for length, owed in self._owed.items():
            if owed.bounds is None or self._seen.bounds is None:
                continue
            start, last = (floor_to(bound, length) for bound in owed.bounds)
            settled = floor_to(self._seen.bounds[1] - self._grid.windows.lateness_us, length)
            end = last + length if everything else min(last + length, settled)
            if start < end:
                due.append((length, start, end))
                owed.bounds = (end, owed.bounds[1]) if end <= last else None
        return due

    def _build_all(self, due: list[_Stretch]) -> None:
        """The results are safe by now, so a failure here is no reason to stop the job."""
        try:
            for length, start, end in due:
                for buckets in batched(self._wanted(length, start, end), _BUILD):
                    if self._stopped.is_set():
                        return
                    self._build(length, buckets)
        except ProbstreamError as error:
            if not self._warned:
                say(f"warning: roll-ups were skipped, so long ranges will read slower: {error}")
            self._warned = True

    def _wanted(self, length: int, start: int, end: int) -> list[tuple[int, str | None]]:
        """The start and key of each roll-up that is missing and worth having, in order."""
        selection = Selection(start, end, every=length)
        found = pieces(self._grid, selection, lambda table: list(table.c["key", "key_utf8"]))
        bucket = found.c["step", "key_id", "key", "key_utf8"]
        query = (
            sa.select(*bucket)
            .group_by(*bucket)
            .having(sa.func.count() >= ROLLUP_PIECES)
            .order_by(found.c.step, found.c.key_id)
        )
        with self._database.reading() as connection:
            return [(row.step, schema.key_of(row)) for row in connection.execute(query)]

    def _build(self, length: int, buckets: list[tuple[int, str | None]]) -> None:
        keys = list({key for _, key in buckets})
        selection = Selection(buckets[0][0], buckets[-1][0] + length, keys, every=length)
        wanted = {(start, schema.key_id(key)) for start, key in buckets}
        name = self._database.name
        with self._database.reading() as connection:
            before = catalog.read(connection, name)
            rows = [
                _row(merged, length) for merged in merge(connection, self._grid, selection, wanted)
            ]

        def save(connection: sa.Connection) -> None:
            now = catalog.read(connection, name)
            if not (before and now and before.identity == now.identity):
                return
            if fresh := _unchanged(connection, rows, before.revision):
                # Another writer may have been quicker.
                _delete(connection, length, {(row["bucket_us"], row["key_id"]) for row in fresh})
                connection.execute(schema.rollups.insert(), fresh)

        self._database.write(save, _RETRY_SECONDS)


def invalidate(connection: sa.Connection, grid: Grid, windows: Iterable[tuple[bytes, int]]) -> None:
    """Delete the roll-ups that hold any of these (key_id, start) pairs."""
    disjoint = [(key_id, start) for key_id, start in windows if grid.is_disjoint(start)]
    for length in grid.rollups:
        _delete(connection, length, {(floor_to(at, length), key_id) for key_id, at in disjoint})


def _delete(connection: sa.Connection, length: int, buckets: set[tuple[int, bytes]]) -> None:
    if not buckets:
        return
    columns = schema.rollups.c
    keys = defaultdict(list)
    for bucket, key_id in buckets:
        keys[bucket].append(key_id)
    # Most writes are to buckets that have no roll-up yet, which one statement finds out.
    built = sa.select(columns.bucket_us).distinct()
    built = built.where(columns.length_us == length, columns.bucket_us.in_(keys))
    stale = schema.rollups.delete().where(columns.length_us == length)
    for bucket in connection.scalars(built).all():
        connection.execute(
            stale.where(columns.bucket_us == bucket, columns.key_id.in_(keys[bucket]))
        )


def _unchanged(
    connection: sa.Connection, rows: list[dict[str, Any]], since: int
) -> list[dict[str, Any]]:
    """The roll-ups that no later write touches. The writer of such a write builds them anew."""
    columns = schema.windows.c
    query = sa.select(columns.key_id, columns.start_us, columns.end_us)
    query = query.where(columns.revision > since)
    written = defaultdict(list)
    for key_id, start, end in connection.execute(query):
        written[key_id].append((start, end))
    # A session that starts before the roll-up may have superseded one inside it.
    return [
        row
        for row in rows
        if not any(
            start < row["bucket_us"] + row["length_us"] and end > row["bucket_us"]
            for start, end in written[row["key_id"]]
        )
    ]


def _row(merged: Merged, length: int) -> dict[str, Any]:
    return {
        **schema.key_columns(merged.key),
        "length_us": length,
        "bucket_us": floor_to(merged.first or 0, length),
        "start_us": merged.first,
        "end_us": merged.last,
        "pane": merged.pane,
        "items": merged.summary.items,
        "windows": merged.windows,
        "sketch": merged.summary.to_bytes(),
    }
