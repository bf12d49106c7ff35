"""Merging a selection's stored sketches, a chunk at a time, in bounded memory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, islice
from operator import itemgetter

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from ....sketches import SketchFormatError, SketchMismatch
from ....sketches.kernels.arrays import Ints
from ....sketches.kernels.grouping import Groups
from ....sketches.summary import decode_rows
from ....sketches.table.table import SummaryTable
from ....windowing.pane import EARLY, TIMINGS, Panes
from ....windowing.partials import WindowPartials
from ...errors import ProbstreamError
from ...times import iso
from .. import schema
from ..schema import Record
from ..selection import Selection, WindowGrid
from .key_parts import Excluded, KeyParts
from .planner import select_sketches

_FETCH_ROWS, _FETCH_BYTES = 5000, 8 << 20
"""The limits of a chunk of sketches that is read at once. One sketch may take a megabyte."""


@dataclass(frozen=True)
class MergedRows:
    """Result rows, each the merge of one key's windows in one step.

    A row's bounds are those of the windows found. Its pane is early if any window's is, or else
    late if any is. `steps` has the start of each row's step, and `windows` its number of windows.
    """

    panes: Panes
    steps: Ints
    windows: Ints

    @staticmethod
    def concat(parts: Sequence[MergedRows]) -> MergedRows:
        steps = np.concatenate([part.steps for part in parts])
        windows = np.concatenate([part.windows for part in parts])
        return MergedRows(Panes.concat([part.panes for part in parts]), steps, windows)

    def __len__(self) -> int:
        return len(self.steps)

    def take(self, rows: Ints) -> MergedRows:
        return MergedRows(self.panes.take(rows), self.steps[rows], self.windows[rows])

    def merged(self, groups: Groups) -> MergedRows:
        """Merge each group of rows into one. The rows of a group must be adjacent."""
        firsts, timings = groups.rows.offsets[:-1], self.panes.timings
        latest = np.maximum.reduceat(timings, firsts)
        timings = np.where(groups.any(timings == EARLY), EARLY, latest)
        panes = Panes(self.panes.partials.merged(groups), timings)
        return MergedRows(panes, self.steps[firsts], np.add.reduceat(self.windows, firsts))


def merge(
    connection: sa.Connection,
    grid: WindowGrid,
    selection: Selection,
    min_sketches: int = 1,
    parts: KeyParts | None = None,
) -> Generator[MergedRows, None, None]:
    """Yield the selection's result rows, in order of step and key.

    Rows that would be merged from fewer than `min_sketches` sketches are left out. `parts` filters
    the keys, and may group them.
    """
    found = select_sketches(grid, selection, ["size", "key", "key_utf8"] if parts else ["size"])
    by_time = selection.merge_keys or (parts and parts.by)
    order = [found.c.at, found.c.key_id] if by_time else [found.c.key_id, found.c.at]
    # Only ids are sorted. Sorting the sketches with them would copy the store to a temporary file.
    query = sa.select(*(column for column in found.c if column.name != "at"))
    query = query.order_by(found.c.step, *order).execution_options(yield_per=4096)
    with connection.execute(query) as listed:
        rows = _result_rows(chain.from_iterable(listed.partitions()), selection, parts)
        # The last result row of a chunk may continue in the next chunk, so it is carried over.
        carried, carried_number = [], 0
        for row_numbers, chunk in _chunks(rows, min_sketches):
            fetched = _fetch(connection, chunk, selection.merge_keys, parts)
            ids = np.array([carried_number] * len(carried) + row_numbers)
            groups = Groups(ids - ids[0], int(ids[-1] - ids[0]) + 1)
            merged = MergedRows.concat([*carried, fetched]).merged(groups)
            carried, carried_number = [merged.take(np.array([len(merged) - 1]))], row_numbers[-1]
            if len(merged) > 1:
                yield merged.take(np.arange(len(merged) - 1))
        yield from carried


def _result_rows(
    listed: Iterable[Record], selection: Selection, parts: KeyParts | None
) -> Iterator[Iterator[Record]]:
    """The listed sketches of each result row, in order of step and key."""
    if parts and parts.by:
        # SQL cannot take keys apart, so each step's sketches are put in order here.
        for _, step in groupby(listed, itemgetter(0)):
            members = defaultdict(list)
            for sketch in step:
                members[parts.row_key(schema.exact_key(sketch[5], sketch[6]))].append(sketch)
            members.pop(Excluded.KEY, None)
            yield from (iter(members[key]) for key in sorted(members, key=schema.key_id))
        return
    if parts:
        listed = (one for one in listed if parts.row_key(schema.key_of(one)) is not Excluded.KEY)
    row_of = itemgetter(0) if selection.merge_keys else itemgetter(0, 1)
    yield from (members for _, members in groupby(listed, row_of))


def _chunks(
    rows: Iterable[Iterator[Record]], min_sketches: int
) -> Iterator[tuple[list[int], list[Record]]]:
    """Cut the listed sketches of all result rows into chunks that are fetched at once.

    Yields each chunk with the number of the result row that each of its sketches belongs to.
    """
    numbers, chunk, size, number = [], [], 0, 0
    for members in rows:
        if len(first := list(islice(members, min_sketches))) < min_sketches:
            continue
        for sketch in chain(first, members):
            numbers.append(number)
            chunk.append(sketch)
            size += sketch[4]
            if size >= _FETCH_BYTES or len(chunk) == _FETCH_ROWS:
                yield numbers, chunk
                numbers, chunk, size = [], [], 0
        number += 1
    if chunk:
        yield numbers, chunk


def _by_id(connection: sa.Connection, rolled: int, ids: list[int]) -> dict[int, Record]:
    """Fetch roll-ups (if `rolled`) or windows by id.

    The ids go into the SQL text, since binding thousands of them costs as much as the reading.
    """
    if not ids:
        return {}
    table, windows = (schema.rollups, "windows") if rolled else (schema.windows, "1")
    rows = connection.exec_driver_sql(
        f"SELECT id, key, key_utf8, start_us, end_us, pane, sketch, {windows} "
        f"FROM {table.name} WHERE id IN ({','.join(map(str, ids))})"
    )
    return {row[0]: row for row in rows.all()}


def _fetch(
    connection: sa.Connection, chunk: list[Record], merge_keys: bool, parts: KeyParts | None
) -> MergedRows:
    """Read and decode a chunk's sketches, as one unmerged row each."""
    steps, _, rolled, ids, *_ = zip(*chunk, strict=True)
    places = list(zip(rolled, ids, strict=True))
    found = [_by_id(connection, n, [id for table, id in places if table == n]) for n in (0, 1)]
    rows = [found[table][id] for table, id in places]
    _, keys, exact, starts, ends, panes, sketches, windows = zip(*rows, strict=True)
    keys = [None] * len(rows) if merge_keys else list(map(schema.exact_key, keys, exact))
    if parts and parts.by:
        keys = list(map(parts.row_key, keys))
    flags = np.zeros(len(rows), np.int64)
    summaries = _decoded(sketches, rows)
    partials = WindowPartials(
        pa.array(keys, pa.string()), np.array(starts), np.array(ends), flags, summaries
    )
    timings = np.array(list(map(TIMINGS.index, panes)))
    return MergedRows(Panes(partials, timings), np.array(steps), np.array(windows))


def _decoded(sketches: Sequence[bytes], rows: Sequence[Record]) -> SummaryTable:
    """Decode the sketches. On a failure, find the one at fault, to name its key and time."""
    try:
        return decode_rows(sketches)
    except (SketchFormatError, SketchMismatch):
        for row in rows:
            try:
                decode_rows([sketches[0], row.sketch])
            except (SketchFormatError, SketchMismatch) as error:
                which = f"key {schema.key_of(row)!r} at {iso(row.start_us)}"
                raise ProbstreamError(f"cannot use the stored sketch of {which}: {error}") from None
        raise
