"""Roll-ups: each key's windows merged by the minute, hour or day, so that long ranges read quickly.

Roll-ups are a cache. The transaction that changes a window deletes the roll-ups that contain it.
They are built afterwards and outside the write lock, so that no pane waits for them and a crash
costs only speed. A roll-up's bucket is the interval of its length, from the epoch, that it covers.
"""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import TypeVar

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from ....sketches.summary import encode_rows
from ....windowing.pane import TIMINGS
from ...errors import ProbstreamError
from ...text import say
from .. import catalog, schema
from ..database import Database
from ..querying.merging import MergedRows, merge
from ..selection import (
    MIN_ROLLUP_SKETCHES,
    MIN_SLIM_ROLLUP_SKETCHES,
    Selection,
    WindowGrid,
    floor_to,
)
from . import bulk
from .rows import key_columns, slimmed
from .spool import TableSpool

T = TypeVar("T")

_RETRY_SECONDS = 10
_SAVE_BYTES, _SAVE_ROWS = 8 << 20, 5000
"""The size of one commit of roll-ups, small enough that other writers do not wait long."""

_BucketRun = tuple[int, int, int]
"""A roll-up length, and the start and end of a run of buckets of that length."""


@dataclass
class TimeRange:
    """The least and the greatest of some window starts, or None while there are none."""

    bounds: tuple[int, int] | None = None

    def extend(self, starts: Iterable[int]) -> None:
        if known := [*starts, *(self.bounds or ())]:
            self.bounds = min(known), max(known)


class RollupBuilder:
    """Builds the roll-ups over the finished windows that one writer has stored."""

    def __init__(self, database: Database, grid: WindowGrid) -> None:
        self._database, self._grid = database, grid
        self._pending = {length: TimeRange() for length in grid.rollup_lengths}
        self._seen = TimeRange()
        self._thread = ThreadPoolExecutor(1, "rollups")
        self._work: Future[None] | None = None
        self._stopped = threading.Event()
        self._warned = False

    def record(self, starts: TimeRange) -> None:
        """Record the starts of finished windows that were just written."""
        for span in (self._seen, *self._pending.values()):
            span.extend(starts.bounds or ())

    def start(self) -> None:
        """Start to build, in the background, the buckets that are past the allowed lateness."""
        if self._work is None or self._work.done():
            self._wait()
            if due := self._take_due(everything=False):
                self._work = self._thread.submit(self._build_all, due)

    def finish(self, *, everything: bool) -> None:
        """Build the due buckets now, or with `everything` all that have a finished window."""
        self._wait()
        self._build_all(self._take_due(everything=everything))

    def close(self) -> None:
        """Abandon the background work, and end its thread."""
        self._stopped.set()
        self._thread.shutdown()

    def _wait(self) -> None:
        work, self._work = self._work, None
        if work:
            work.result()

    def _take_due(self, *, everything: bool) -> list[_BucketRun]:
        """Remove the buckets that are due from the pending ranges, and return them."""
        due = []
        for length, pending in self._pending.items():
            if pending.bounds is None or self._seen.bounds is None:
                continue
            start, last = (floor_to(bound, length) for bound in pending.bounds)
            closed = floor_to(self._seen.bounds[1] - self._grid.windows.lateness_us, length)
            end = last + length if everything else min(last + length, closed)
            if start < end:
                due.append((length, start, end))
                pending.bounds = (end, pending.bounds[1]) if end <= last else None
        return due

    def _build_all(self, due: list[_BucketRun]) -> None:
        """Build the buckets. The results are already committed, so a failure is only a warning."""
        try:
            for length, start, end in due:
                self._build(length, start, end)
        except ProbstreamError as error:
            if not self._warned:
                say(f"warning: roll-ups were skipped, so long ranges will read slower: {error}")
            self._warned = True

    def _build(self, length: int, start: int, end: int) -> None:
        """Build the missing roll-ups of one length in [start, end).

        The read ends before the first write. Writers that held one connection while they waited for
        a second would use up a pooler's connections, and then all wait for each other.
        """
        with closing(TableSpool()) as merged:
            with self._database.reading() as connection:
                before = catalog.read(connection, self._database.name)
                if before is None or self._would_repeat(connection, length, start, end):
                    return
                fewest = MIN_SLIM_ROLLUP_SKETCHES if before.slim else MIN_ROLLUP_SKETCHES
                if length >= fewest * self._grid.period:
                    batches = merge(
                        connection, self._grid, Selection(start, end, every=length), fewest
                    )
                    self._spool(merged, batches, length)
            for rows in self._until_stopped(merged):
                self._database.write(partial(self._save, rows, length, before), _RETRY_SECONDS)

    def _spool(
        self, spool: TableSpool, batches: Generator[MergedRows, None, None], length: int
    ) -> None:
        """A roll-up that exists is its bucket's only sketch, so it is not among the `batches`."""
        with closing(batches):
            for rows in _commit_sized(_rows(one, length) for one in self._until_stopped(batches)):
                spool.append(rows)

    def _until_stopped(self, parts: Iterable[T]) -> Iterator[T]:
        return takewhile(lambda _: not self._stopped.is_set(), parts)

    def _would_repeat(self, connection: sa.Connection, length: int, start: int, end: int) -> bool:
        """Whether the range's windows all lie in one shorter bucket, so a roll-up adds nothing."""
        shorter = max((other for other in self._grid.rollup_lengths if other < length), default=1)
        at = schema.windows.c.start_us
        first, last = (
            connection.scalar(sa.select(extreme(at)).where(at >= start, at < end)) or 0
            for extreme in (sa.func.min, sa.func.max)
        )
        return floor_to(first, shorter) == floor_to(last, shorter)

    def _save(
        self, rows: pa.Table, length: int, before: catalog.Catalog, connection: sa.Connection
    ) -> None:
        """Insert the roll-ups whose windows have not changed since the catalog was `before`."""
        now = catalog.read(connection, self._database.name)
        if now is None or now.identity != before.identity:
            return
        buckets = list(zip(*map(bulk.to_list, rows.select(["bucket_us", "key_id"])), strict=True))
        fresh = _unchanged(connection, buckets, length, before.revision)
        if now.horizon is not None and now.horizon != before.horizon:
            fresh = [row for row in fresh if buckets[row][0] >= now.horizon]
        if fresh:
            # Another writer may have built the same roll-ups meanwhile.
            _delete(connection, length, bulk.grouped(buckets[row] for row in fresh))
            rows = rows.take(fresh)
            bulk.insert(connection, schema.rollups, slimmed(rows) if now.slim else rows)


def invalidate(
    connection: sa.Connection, grid: WindowGrid, windows: Mapping[int, set[bytes]]
) -> None:
    """Delete the roll-ups that contain any of these windows, given as the key ids at each start."""
    for length in grid.rollup_lengths:
        buckets = defaultdict(set)
        for start in filter(grid.is_disjoint, windows):
            buckets[floor_to(start, length)] |= windows[start]
        _delete(connection, length, buckets)


def _delete(connection: sa.Connection, length: int, keys: Mapping[int, set[bytes]]) -> None:
    """Delete roll-ups of one length, given as the key ids in each bucket."""
    if not keys:
        return
    columns = schema.rollups.c
    # Most writes are to buckets that have no roll-up yet, which one statement finds out.
    built = sa.select(columns.bucket_us).distinct()
    built = built.where(columns.length_us == length, columns.bucket_us.in_(keys))
    stale = schema.rollups.delete().where(columns.length_us == length)
    for bucket in connection.scalars(built).all():
        connection.execute(
            stale.where(columns.bucket_us == bucket, columns.key_id.in_(keys[bucket]))
        )


def _unchanged(
    connection: sa.Connection, buckets: list[tuple[int, bytes]], length: int, since: int
) -> list[int]:
    """The indexes of the (bucket, key id) pairs that no write after revision `since` touched.

    The writer of such a later write builds those roll-ups itself.
    """
    columns = schema.windows.c
    query = sa.select(columns.key_id, columns.start_us, columns.end_us)
    query = query.where(columns.revision > since)
    written = defaultdict(list)
    for key_id, start, end in connection.execute(query):
        written[key_id].append((start, end))
    # A session that starts before the roll-up may have superseded one inside it.
    return [
        row
        for row, (bucket, key_id) in enumerate(buckets)
        if not any(start < bucket + length and end > bucket for start, end in written[key_id])
    ]


def _commit_sized(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Concatenate small tables into ones of the size of a commit."""
    buffer, size, rows = [], 0, 0
    for table in tables:
        buffer.append(table)
        size, rows = size + table.nbytes, rows + len(table)
        if size >= _SAVE_BYTES or rows >= _SAVE_ROWS:
            yield pa.concat_tables(buffer)
            buffer, size, rows = [], 0, 0
    if buffer:
        yield pa.concat_tables(buffer)


def _rows(merged: MergedRows, length: int) -> pa.Table:
    """Merged windows as rows for `probstream_rollups`."""
    partials = merged.panes.partials
    columns = {
        "length_us": np.full(len(merged), length),
        "bucket_us": merged.steps,
        "start_us": partials.starts,
        "end_us": partials.ends,
        "pane": pa.array(TIMINGS).take(merged.panes.timings),
        "items": partials.summaries.items,
        "windows": merged.windows,
        "sketch": pa.array(encode_rows(partials.summaries), pa.large_binary()),
    }
    return pa.table(key_columns(partials.keys) | columns)
