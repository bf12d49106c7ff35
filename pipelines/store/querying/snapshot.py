"""Consistent reads of a store, while any number of jobs write to it.

Instants are in microseconds since 1970.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from ....sketches.aggregates import NAMES
from ....sketches.kernels.arrays import run_starts
from ....sketches.summary import plan_of
from ....windowing.windows import Windows
from .. import catalog, episodes, schema
from ..database import Database
from ..selection import Selection, WindowGrid
from .key_parts import KeyParts
from .merging import MergedRows, merge
from .planner import select_sketches


class MergeCost(NamedTuple):
    """The sketches and bytes that a merge would read, and the result rows that it would give."""

    sketches: int
    bytes: int
    rows: int


class StoredWindow(NamedTuple):
    """The bounds of a stored window, and its newest pane."""

    start: int
    end: int
    pane: str


class StoredAlert(NamedTuple):
    """A stored alert: the window that raised it, and the chance that its expression had."""

    key: str | None
    start: int
    end: int
    pane: str
    expression: str
    chance: float


class KeySpan(NamedTuple):
    """A key's number of windows, the starts of its first and its last, and the last one's end."""

    key: str | None
    windows: int
    first: int
    last: int
    end: int


class StoreReader:
    """Opens snapshots of a store. It never writes, is thread-safe, and survives an outage."""

    def __init__(self, target: str) -> None:
        self._database = Database(target)
        self.name = self._database.name

    @contextmanager
    def snapshot(self) -> Iterator[StoreSnapshot]:
        """A read transaction, which lasts as long as the block."""
        with self._database.reading() as connection, ExitStack() as cursors:
            stored = catalog.read(connection, self.name) or catalog.Catalog()
            yield StoreSnapshot(connection, stored, cursors)

    def close(self) -> None:
        self._database.close()


class StoreSnapshot:
    """A store at one revision, with the fields of its `Catalog`.

    `settings` is None until a job has registered, and the tables may then be missing.
    """

    def __init__(
        self, connection: sa.Connection, stored: catalog.Catalog, cursors: ExitStack
    ) -> None:
        self._connection, self._cursors, self._longest = connection, cursors, stored.longest
        self.settings, self._labelled = stored.settings, stored.labelled
        if stored.settings and stored.labelled:
            self.settings = catalog.with_truth(stored.settings)
        self.revision, self.identity = stored.revision, stored.identity
        self.written, self.horizon, self._format = stored.written, stored.horizon, stored.format
        self.key_columns = stored.key_columns
        self.grid = WindowGrid(stored.settings.windows if stored.settings else Windows())

    def span(self) -> tuple[int, int] | None:
        """The first window's start and the last one's end, or None if no window has a time."""
        if not self.grid.windows.timed:
            return None
        columns = schema.windows.c
        # As separate queries, each is a single index lookup.
        ends = sa.func.min(columns.start_us), sa.func.max(columns.end_us)
        first, last = (self._connection.execute(sa.select(end)).scalar_one() for end in ends)
        return None if first is None else (first, last)

    def changes(self, since: int, limit: int = 10_000) -> list[tuple[str | None, int, int]] | None:
        """The key and bounds of each window written after revision `since`; None past `limit`."""
        if since >= self.revision:
            return []
        columns = schema.windows.c
        query = sa.select(*columns["key", "key_utf8", "start_us", "end_us"])
        query = query.where(columns.revision > since).order_by(columns.revision).limit(limit + 1)
        rows = self._connection.execute(query).all()
        if len(rows) > limit:
            return None
        return [(schema.key_of(row), row.start_us, row.end_us) for row in rows]

    def changed_times(self, since: int, limit: int = 500_000) -> list[tuple[int, int]] | None:
        """The distinct bounds of the windows written after revision `since`; None past `limit`."""
        columns = schema.windows.c
        written = sa.select(columns.start_us, columns.end_us).where(columns.revision > since)
        bounds = written.order_by(columns.revision).limit(limit + 1).subquery().c
        query = sa.select(*bounds, sa.func.count().label("keys")).group_by(*bounds)
        rows = self._connection.execute(query).all()
        if sum(count for *_, count in rows) > limit:
            return None
        return [(row.start_us, row.end_us) for row in rows]

    def merge(self, selection: Selection, parts: KeyParts | None = None) -> Iterator[MergedRows]:
        """The selection's result rows, by step and key. The iterator closes with the snapshot."""
        if self.settings is None:
            return iter(())
        rows = merge(self._connection, self.grid, selection, parts=parts)
        rows = self._cursors.enter_context(closing(rows))
        return map(_with_truth, rows) if self._labelled else rows

    def key_parts(self, by: Sequence[str], where: Sequence[tuple[str, str]]) -> KeyParts:
        """Resolve `--by` and `--where` against the store's keys. Raises `UsageError`."""

        def has_part(position: int) -> bool:
            enough_commas = schema.windows.c.key.like("%" + ",%" * position)
            first = sa.select(schema.windows.c.id).where(enough_commas).limit(1)
            return self.settings is not None and self._connection.scalar(first) is not None

        return KeyParts(by, where, self.key_columns, has_part)

    def cost(self, selection: Selection, limit: int | None = None) -> MergeCost:
        """The cost of merging the selection. Counting stops at `limit` sketches."""
        if self.settings is None:
            return MergeCost(0, 0, 0)
        found = select_sketches(self.grid, selection, ["size"])
        found = sa.select(*found.c["step", "key_id", "size"]).limit(limit).subquery()
        results = (
            sa.select(sa.func.count().label("sketches"), sa.func.sum(found.c.size).label("size"))
            .group_by(found.c.step, *([] if selection.merge_keys else [found.c.key_id]))
            .subquery()
        )
        totals = sa.select(*map(sa.func.sum, results.c), sa.func.count())
        return MergeCost(*(int(total or 0) for total in self._connection.execute(totals).one()))

    def keys(self, selection: Selection, limit: int | None = None) -> list[tuple[str | None, int]]:
        """The selection's keys with their numbers of items, most items first."""
        if self.settings is None:
            return []
        found = select_sketches(self.grid, selection, ["key", "key_utf8", "items"])
        total = sa.func.sum(found.c["items"]).label("total")
        query = (
            sa.select(found.c.key, found.c.key_utf8, total)
            .group_by(found.c.key_id, found.c.key, found.c.key_utf8)
            .order_by(total.desc(), found.c.key_id)
            .limit(limit)
        )
        return [(schema.key_of(row), int(row.total)) for row in self._connection.execute(query)]

    def key_spans(self) -> list[KeySpan]:
        """Every key of the store. This reads an index, and one window of each key."""
        if self.settings is None:
            return []
        columns = schema.windows.c
        first, last = sa.func.min(columns.start_us), sa.func.max(columns.start_us)
        figures = sa.func.count().label("windows"), first.label("first"), last.label("last")
        spans = sa.select(columns.key_id, *figures).group_by(columns.key_id).subquery().c
        query = sa.select(*columns["key", "key_utf8"], *spans["windows", "first", "last"])
        query = query.add_columns(columns.end_us)
        query = query.where(columns.key_id == spans.key_id, columns.start_us == spans["last"])
        return [
            KeySpan(schema.key_of(row), row.windows, row.first, row.last, row.end_us)
            for row in self._connection.execute(query)
        ]

    def window_starts(self) -> list[int]:
        """The different starts of all keys' windows, in order."""
        start = schema.windows.c.start_us
        return list(self._connection.scalars(sa.select(start).distinct().order_by(start)))

    def open_episodes(self, limit: int) -> list[episodes.OpenEpisode]:
        """The newest episodes that `probstream watch` has left open."""
        return episodes.open_episodes(self._connection, limit)

    def all_keys(self) -> set[str | None]:
        """Every key of the store. It takes one index lookup a key, however many windows it has."""
        rows, probe = schema.windows.alias(), schema.windows.alias().c
        keys = sa.select(*rows.c["key_id", "key", "key_utf8"])
        first = sa.select(probe.id).order_by(probe.key_id).limit(1)
        found = keys.where(rows.c.id == first.scalar_subquery()).cte(recursive=True)
        following = first.where(probe.key_id > found.c.key_id).correlate(found).scalar_subquery()
        found = found.union_all(keys.join_from(found, rows, rows.c.id == following))
        return set(map(schema.key_of, self._connection.execute(sa.select(found))))

    def newest_window(self, key: str | None, before: int | None = None) -> StoredWindow | None:
        """The key's last window, or the last that starts `before` an instant."""
        columns, selection = schema.windows.c, Selection(end=before, keys=[key])
        query = sa.select(*columns["start_us", "end_us", "pane"])
        query = query.where(*_selected(schema.windows, selection))
        row = self._connection.execute(query.order_by(columns.start_us.desc()).limit(1)).first()
        return None if row is None else StoredWindow(*row)

    def straddling(self, instant: int, selection: Selection) -> int:
        """How many windows of the selected keys start before the instant and end after it."""
        columns = schema.windows.c
        query = sa.select(sa.func.count()).where(
            columns.start_us.between(instant - self._longest, instant - 1), columns.end_us > instant
        )
        query = query.where(*_selected(schema.windows, Selection(keys=selection.keys)))
        return self._connection.execute(query).scalar_one()

    def count_windows(self, selection: Selection, limit: int) -> int:
        """How many stored windows the selection has, overlapping ones too, up to `limit`."""
        if self.settings is None:
            return 0
        chosen = sa.select(schema.windows.c.start_us).where(*_selected(schema.windows, selection))
        query = sa.select(sa.func.count()).select_from(chosen.limit(limit).subquery())
        return self._connection.execute(query).scalar_one()

    def highest_chances(self, selection: Selection) -> list[tuple[int, str, float]]:
        """For each window start and chance expression, the highest chance of any selected key.

        Sliding windows that overlap are included, since any of them may raise an alert.
        """
        if self.settings and self.settings.slim:
            expressions = self.settings.summary["chances"]
            return [
                peak
                for phase in self.grid.phases(selection)
                for peak in self._highest_of_sketches(replace(selection, phase=phase), expressions)
            ]
        columns, sqlite = schema.windows.c, self._connection.dialect.name == "sqlite"
        each = sa.func.json_each if sqlite else sa.func.jsonb_each_text
        chances = each(columns.chances).table_valued("key", "value", joins_implicitly=True)
        highest = sa.func.max(sa.cast(chances.c.value, sa.Double))
        query = (
            sa.select(columns.start_us, chances.c.key, highest)
            .where(*_selected(schema.windows, selection))
            .group_by(columns.start_us, chances.c.key)
        )
        return [(at, text, float(chance)) for at, text, chance in self._connection.execute(query)]

    def _highest_of_sketches(
        self, selection: Selection, expressions: Sequence[str]
    ) -> list[tuple[int, str, float]]:
        """What `highest_chances` gives, for a slim store, which has no column of chances."""
        highest: dict[tuple[int, str], float] = {}
        # With steps of a microsecond, each window is a row of its own.
        for windows in self.merge(replace(selection, every=1, merge_keys=False)):
            summaries, firsts = windows.panes.partials.summaries, run_starts(windows.steps)
            chances = summaries.estimate(without=NAMES, chances=expressions)["chances"]
            assert isinstance(chances, dict)
            for text, column in chances.items():
                peaks = np.fmax.reduceat(np.asarray(column), firsts).tolist()
                for start, peak in zip(windows.steps[firsts].tolist(), peaks, strict=True):
                    highest[start, text] = max(highest.get((start, text), 0), peak)
        return [(*place, peak) for place, peak in highest.items()]

    def alerts(self, selection: Selection, limit: int) -> list[StoredAlert]:
        """The selection's newest `limit` alerts, newest first. Format 1 has no table of alerts."""
        if self._format < 2:
            return []
        rows = self._connection.execute(_newest_alerts(selection, limit))
        return [StoredAlert(schema.exact_key(key, exact), *rest) for key, exact, *rest in rows]

    def alert_counts(
        self, selection: Selection, limit: int
    ) -> list[tuple[int, str | None, str, int, int]]:
        """Count the newest `limit` alerts, and the early ones, by window start, key and expression.

        With `merge_keys`, all keys are counted together, under None.
        """
        if self._format < 2:
            return []
        newest = _newest_alerts(selection, limit).subquery().c
        key_columns = [] if selection.merge_keys else list(newest["key", "key_utf8"])
        by = [newest.start_us, newest.alert, *key_columns]
        early = sa.func.count().filter(newest.pane == "early")
        query = sa.select(*by, sa.func.count().label("raised"), early.label("early")).group_by(*by)
        key_of = schema.key_of if key_columns else lambda _: None
        return [
            (row.start_us, key_of(row), row.alert, row.raised, row.early)
            for row in self._connection.execute(query)
        ]


def _newest_alerts(selection: Selection, limit: int) -> schema.Select:
    order = (column.desc() for column in schema.alerts.primary_key)
    columns = schema.alerts.c["key", "key_utf8", "start_us", "end_us", "pane", "alert", "chance"]
    query = sa.select(*columns).where(*_selected(schema.alerts, selection))
    return query.order_by(*order).limit(limit)


def _selected(table: sa.Table, selection: Selection) -> Iterator[sa.ColumnElement[bool]]:
    """The conditions that a row is in the selection's range and has one of its keys."""
    if selection.start is not None:
        yield table.c.start_us >= selection.start
    if selection.end is not None:
        yield table.c.start_us < selection.end
    if selection.keys is not None:
        yield table.c.key_id.in_([schema.key_id(key) for key in selection.keys])


def _with_truth(rows: MergedRows) -> MergedRows:
    """The rows with state for the truth, which a labelled store's other windows may lack."""
    partials = rows.panes.partials
    plan = plan_of(vars(partials.summaries.plan.settings) | {"truth": True})
    partials = replace(partials, summaries=partials.summaries.under(plan))
    return replace(rows, panes=replace(rows.panes, partials=partials))
