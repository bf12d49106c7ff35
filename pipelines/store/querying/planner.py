"""The query planner: SQL that lists the fewest stored sketches that make up a selection.

A sketch belongs to a window or to a roll-up. It is chosen if it lies in the range, and no longer
roll-up that lies in the range contains it. Indexes decide that, without reading any sketch.
"""

from __future__ import annotations

from collections.abc import Sequence

import sqlalchemy as sa

from ...errors import UsageError
from .. import schema
from ..schema import Select
from ..selection import Selection, WindowGrid, floor_to

MAX_KEYS = 5000
"""Each key is a parameter in up to five branches, and SQLite takes 32,766."""


def select_sketches(grid: WindowGrid, selection: Selection, extras: Sequence[str]) -> sa.Subquery:
    """A subquery with a row for each chosen sketch.

    Its columns are `step` (the step's start), `key_id`, `at` (the sketch's start), `rolled` (1 for
    a roll-up, 0 for a window), `id`, and the `extras`: columns that both tables have, or `size` for
    the sketch's length in bytes.
    """
    if selection.keys is not None and len(selection.keys) > MAX_KEYS:
        raise UsageError(f"expected at most {MAX_KEYS:,} keys, found {len(selection.keys):,}")
    lengths = [
        length
        for length in reversed(grid.rollup_lengths)
        if not selection.phase and selection.aligns_with(length)
        if selection.start is None
        or selection.end is None
        or floor_to(selection.end, length) - length >= selection.start
    ]
    branches = [
        _branch(grid, selection, length, lengths[:index], extras)
        for index, length in enumerate([*lengths, 0])
    ]
    return sa.union_all(*branches).subquery("pieces")


def _branch(
    grid: WindowGrid, selection: Selection, length: int, longer: list[int], extras: Sequence[str]
) -> Select:
    """Select the roll-ups of one length (the windows, if 0) that no `longer` one contains."""
    table = schema.rollups if length else schema.windows
    at = table.c.bucket_us if length else table.c.start_us
    if selection.every:
        step = _floor_to(at - selection.origin, selection.every) + selection.origin
    else:
        step = _step(at, selection.edges[:-1])
    size = sa.func.length(table.c.sketch).label("size")
    query = sa.select(
        sa.cast(step, sa.BigInteger).label("step"),
        table.c.key_id,
        at.label("at"),
        sa.literal(1 if length else 0).label("rolled"),
        table.c.id,
        *(size if name == "size" else table.c[name] for name in extras),
    ).where(*_within(selection, at, length or 1))
    if selection.keys is not None:
        query = query.where(table.c.key_id.in_([schema.key_id(key) for key in selection.keys]))
    if length:
        query = query.where(table.c.length_us == length)
    elif grid.sliding:
        query = query.where((at - selection.phase) % grid.period == 0)
    for outer_length in longer:
        outer = schema.rollups.alias()
        bucket = _floor_to(at, outer_length)
        container = sa.select(outer.c.id).where(
            outer.c.length_us == outer_length,
            outer.c.bucket_us == bucket,
            outer.c.key_id == table.c.key_id,
            *_within(selection, bucket, outer_length),
        )
        # Unlike NOT EXISTS, this is one probe of an index even where statistics are stale.
        query = query.where(container.scalar_subquery().is_(None))
    return query


def _step(at: sa.ColumnElement[int], starts: Sequence[int]) -> sa.ColumnElement[int]:
    """The last of `starts` that is not after `at`, as a binary search of nested CASE expressions.

    The starts are written as literals, since they may be too many for parameters.
    """
    if len(starts) <= 1:
        return sa.literal_column(str(int(starts[0]) if starts else 0), sa.BigInteger)
    half = len(starts) // 2
    earlier = at < _step(at, starts[half : half + 1])
    return sa.case((earlier, _step(at, starts[:half])), else_=_step(at, starts[half:]))


def _within(
    selection: Selection, at: sa.ColumnElement[int], length: int
) -> list[sa.ColumnElement[bool]]:
    """The conditions that [at, at + length) lies in the selection's range."""
    after = [] if selection.start is None else [at >= selection.start]
    return after if selection.end is None else [*after, at <= selection.end - length]


def _floor_to(at: sa.ColumnElement[int], length: int) -> sa.ColumnElement[int]:
    """Round down to a multiple in SQL, whose remainder is negative for times before 1970."""
    return at - (at % length + length) % length
