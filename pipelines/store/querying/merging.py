"""Merge stored sketches as they stream by, one result at a time."""

from __future__ import annotations

from collections.abc import Container, Generator, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, groupby, islice
from typing import TypeVar

import sqlalchemy as sa

from ....sketches import SketchFormatError, SketchMismatch, Summary
from ....windowing.pane import Timing
from ...errors import ProbstreamError
from ...times import iso
from .. import schema
from ..schema import Record, Select
from ..selection import Grid, Selection
from .pieces import pieces

T = TypeVar("T")

_FETCH = 64
"""How many sketches are in memory at once. One may take a megabyte."""


@dataclass(frozen=True)
class Merged:
    """One key's windows in one step.

    `start` and `end` are the part of the step that the range takes in; `first` and `last` bound
    the windows found there. `pane` is early if any of them is, or else late if any is.
    """

    key: str | None
    start: int | None
    end: int | None
    first: int | None
    last: int | None
    pane: Timing
    windows: int
    summary: Summary


def merge(
    connection: sa.Connection,
    grid: Grid,
    selection: Selection,
    only: Container[tuple[int, bytes]] | None = None,
) -> Generator[Merged, None, None]:
    """In order of step, then key. `only` picks among the (step, key_id) pairs."""
    found = pieces(grid, selection)
    order = [found.c.at, found.c.key_id] if selection.merge_keys else [found.c.key_id, found.c.at]
    # Only ids are sorted. Sorting the sketches with them would copy the store to a temporary file.
    query = sa.select(found).order_by(found.c.step, *order).execution_options(yield_per=4096)
    with connection.execute(query) as listed:
        chosen = (piece for piece in listed if only is None or (piece.step, piece.key_id) in only)
        for (step, _), group in groupby(
            _with_rows(connection, chosen),
            lambda pair: (pair[0].step, selection.merge_keys or pair[0].key_id),
        ):
            yield _merged((row for _, row in group), grid, selection, step)


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    rest = iter(items)
    while batch := list(islice(rest, size)):
        yield batch


def _by_ids(table: sa.Table, windows: sa.ColumnElement[int]) -> Select:
    columns = table.c["id", "key", "key_utf8", "start_us", "end_us", "pane", "sketch"]
    return sa.select(*columns, windows).where(table.c.id.in_(sa.bindparam("ids", expanding=True)))


_BY_IDS = (
    _by_ids(schema.windows, sa.literal(1).label("windows")),
    _by_ids(schema.rollups, schema.rollups.c.windows),
)


def _with_rows(
    connection: sa.Connection, listed: Iterable[Record]
) -> Iterator[tuple[Record, Record]]:
    for batch in batched(listed, _FETCH):
        rows = {}
        for rolled, query in enumerate(_BY_IDS):
            if ids := [piece.id for piece in batch if piece.rolled == rolled]:
                rows |= {(rolled, row.id): row for row in connection.execute(query, {"ids": ids})}
        yield from ((piece, rows[piece.rolled, piece.id]) for piece in batch)


class _Extent:
    """What some rows add up to, apart from their sketches."""

    def __init__(self, row: Record) -> None:
        self.row = row
        self.first: int = row.start_us
        self.last: int = row.end_us
        self.pane: Timing = row.pane
        self.windows = 0

    def take(self, row: Record) -> Summary:
        self.row = row
        self.first, self.last = min(self.first, row.start_us), max(self.last, row.end_us)
        if row.pane == "early" or self.pane == "on_time":
            self.pane = row.pane
        self.windows += row.windows
        return Summary.from_bytes(row.sketch)


def _merged(rows: Iterator[Record], grid: Grid, selection: Selection, step: int) -> Merged:
    seen = _Extent(next(rows))
    try:
        summary = Summary.merged(map(seen.take, chain([seen.row], rows)))
    except (SketchFormatError, SketchMismatch) as error:
        which = f"key {schema.key_of(seen.row)!r} at {iso(seen.row.start_us)}"
        raise ProbstreamError(f"cannot use the stored sketch of {which}: {error}") from None
    key = None if selection.merge_keys else schema.key_of(seen.row)
    if not grid.windows.timed:
        return Merged(key, None, None, None, None, seen.pane, seen.windows, summary)
    start, end = selection.start, selection.end
    if selection.every:
        start = step if start is None else max(step, start)
        end = step + selection.every if end is None else min(step + selection.every, end)
    start, end = grid.cover(start, end, selection.phase)
    start = seen.first if start is None else start
    end = seen.last if end is None else max(end, seen.last)
    return Merged(key, start, end, seen.first, seen.last, seen.pane, seen.windows, summary)
