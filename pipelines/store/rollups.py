"""Coarser merges, which let a day be read from a few hundred sketches.

They are a cache. The transaction that changes a window deletes the roll-ups that hold it, and
they are built afterwards, so that no pane waits for them and a crash costs only speed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from . import schema
from .database import Database
from .merging import batched, merge
from .pieces import pieces
from .selection import ROLLUP_PIECES, Grid, Selection, floor_to

_BUILD = 50
"""How many roll-ups one transaction builds, while other writers wait."""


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

    def note(self, starts: Span) -> None:
        for span in (self._seen, *self._owed.values()):
            span.extend(starts.bounds or ())

    def build(self, *, everything: bool) -> None:
        """Short of everything, those that the newest window has left behind."""
        for length, owed in self._owed.items():
            if owed.bounds is None or self._seen.bounds is None:
                continue
            start, last = (floor_to(bound, length) for bound in owed.bounds)
            current = floor_to(self._seen.bounds[1], length)
            end = last + length if everything else min(last + length, current)
            if start < end:
                self._build(length, start, end)
                owed.bounds = (end, owed.bounds[1]) if end <= last else None

    def _build(self, length: int, start: int, end: int) -> None:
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
            wanted = [(row.step, schema.key_of(row)) for row in connection.execute(query)]
        for batch in batched(wanted, _BUILD):
            work = partial(_build, grid=self._grid, length=length, buckets=batch)
            self._database.write(work, seconds=0)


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
    for bucket in connection.scalars(built).all():
        stale = schema.rollups.delete().where(columns.length_us == length)
        for batch in batched(keys[bucket], 500):
            connection.execute(stale.where(columns.bucket_us == bucket, columns.key_id.in_(batch)))


def _build(
    connection: sa.Connection, grid: Grid, length: int, buckets: list[tuple[int, str | None]]
) -> None:
    """`buckets` are (start, key) pairs, in order of start."""
    keys = list({key for _, key in buckets})
    wanted = {(start, schema.key_id(key)) for start, key in buckets}
    selection = Selection(buckets[0][0], buckets[-1][0] + length, keys, every=length)
    rows = [
        {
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
        for merged in merge(connection, grid, selection, only=wanted)
    ]
    _delete(connection, length, wanted)  # Another writer may have been quicker.
    if rows:
        connection.execute(schema.rollups.insert(), rows)
