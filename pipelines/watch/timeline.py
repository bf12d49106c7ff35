"""Where a store's windows lie in time, found from its indexes without reading a sketch.

Instants and lengths are in microseconds.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import sqlalchemy as sa

from ..store import episodes, schema

_WINDOWS = schema.windows.c
_FUTURE = 86_400_000_000
"""A window further ahead of the wall clock has a wrong date, and does not set the store's time."""


class TimeSpan(NamedTuple):
    """A half-open range of event time."""

    start: int
    end: int


class KeyGap(NamedTuple):
    """A time without windows of one key, and the window that ends it, if there is one yet."""

    key: str | None
    start: int
    next: TimeSpan | None


class Timeline:
    """The windows of one snapshot of a store. None of them is longer than `longest`."""

    def __init__(self, connection: sa.Connection, longest: int) -> None:
        self.connection, self.longest = connection, longest

    def newest_finished(self) -> TimeSpan | None:
        """The finished window that ends last. Its end is the store's event time."""
        query = sa.select(_WINDOWS.start_us, _WINDOWS.end_us).where(
            _WINDOWS.pane != "early", _WINDOWS.end_us <= episodes.now() + _FUTURE
        )
        row = self.connection.execute(query.order_by(_WINDOWS.end_us.desc()).limit(1)).first()
        return None if row is None else TimeSpan(*row)

    def first_start(self, since: int) -> int | None:
        """The first start of a window at `since` or later."""
        return self._scalar(sa.func.min(_WINDOWS.start_us), _WINDOWS.start_us >= since)

    def last_start(self) -> int | None:
        return self._scalar(sa.func.max(_WINDOWS.start_us))

    def newest_keys(self, windows: int) -> tuple[set[str | None], int | None]:
        """The keys of that many of the newest windows, and the first start among those."""
        query = sa.select(*_WINDOWS["key", "key_utf8", "start_us"])
        rows = self.connection.execute(
            query.order_by(_WINDOWS.start_us.desc()).limit(windows)
        ).all()
        return set(map(schema.key_of, rows)), rows[-1].start_us if rows else None

    def end_after(self, instant: int, windows: int) -> int | None:
        """The end of the window that comes after that many others which end after the instant."""
        query = sa.select(_WINDOWS.end_us).where(_WINDOWS.end_us > instant)
        query = query.order_by(_WINDOWS.end_us).offset(windows).limit(1)
        return self.connection.execute(query).scalar()

    def rewritten(self, revision: int, before: int) -> dict[str | None, int]:
        """For each key, its first start before `before` of a window written after the revision."""
        key = _WINDOWS["key", "key_utf8"]
        # The sums keep the planner on the index of revisions, which has far fewer rows to offer.
        query = sa.select(*key, sa.func.min(_WINDOWS.start_us + 0).label("start"))
        query = query.where(_WINDOWS.revision > revision, _WINDOWS.start_us + 0 < before)
        rows = self.connection.execute(query.group_by(*key))
        return {schema.key_of(row): row.start for row in rows}

    def store_gaps(self, since: int, until: int, length: int) -> Iterator[TimeSpan]:
        """The times of at least that length with no window at all, that start in [since, until)."""
        ends = _WINDOWS.end_us
        at = self._scalar(sa.func.min(ends), ends >= since)
        while at is not None and at < until:
            if (reach := self._scalar(sa.func.max(ends), ends <= at + length)) > at:
                at = reach
                continue
            later = _WINDOWS.start_us > at - self.longest, ends + 0 > at
            resumed = self._scalar(sa.func.min(_WINDOWS.start_us), *later)
            if resumed is not None and resumed - at >= length:
                yield TimeSpan(at, resumed)
            at = self._scalar(sa.func.min(ends), ends > at)

    def key_gaps(self, after: int, until: int, length: int) -> list[KeyGap]:
        """The gaps of at least that length, or with no end yet, that start in (after, until]."""
        last = schema.windows.alias("last")
        start, end = _next_window(last.c.key_id, _WINDOWS.start_us > last.c.start_us)
        query = sa.select(last.c.key, last.c.key_utf8, last.c.end_us, start, end).where(
            last.c.end_us > after,
            last.c.end_us <= until,
            sa.func.coalesce(start - last.c.end_us, length) >= length,
        )
        return [
            KeyGap(
                schema.exact_key(key, exact), at, None if first is None else TimeSpan(first, end)
            )
            for key, exact, at, first, end in self.connection.execute(query)
        ]

    def returns(self, rule_id: str, after: int) -> dict[str, TimeSpan]:
        """By the id of a rule's open episode, its key's first window that ends after an instant."""
        columns = schema.episodes.c
        later = _WINDOWS.start_us > after - self.longest, _WINDOWS.end_us + 0 > after
        query = sa.select(columns.id, *_next_window(columns.key_id, *later))
        query = query.where(columns.rule_id == rule_id, columns.resolved_us.is_(None))
        rows = self.connection.execute(query)
        return {id: TimeSpan(start, end) for id, start, end in rows if start is not None}

    def _scalar(self, figure: sa.ColumnElement[Any], *conditions: sa.ColumnElement[bool]) -> Any:
        return self.connection.execute(sa.select(figure).where(*conditions)).scalar_one()


def _next_window(
    key_id: sa.ColumnElement[bytes], *conditions: sa.ColumnElement[bool]
) -> tuple[sa.ScalarSelect[int], sa.ScalarSelect[int]]:
    """Subqueries for the start and the end of a key's first window that meets the conditions."""
    start, end = (
        sa.select(bound)
        .where(_WINDOWS.key_id == key_id, *conditions)
        .order_by(_WINDOWS.start_us)
        .limit(1)
        .scalar_subquery()
        for bound in (_WINDOWS.start_us, _WINDOWS.end_us)
    )
    return start, end
