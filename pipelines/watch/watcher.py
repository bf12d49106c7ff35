"""The watcher, which judges rules against snapshots of a store and saves the outcome there."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import pyarrow as pa
import sqlalchemy as sa

from ...windowing.windows import MIN_TIMESTAMP, micros
from ..store import catalog, episodes
from ..store.database import Database
from ..store.querying.arguments import Query
from ..store.querying.snapshot import StoreSnapshot
from ..store.selection import ceil_to
from ..text import say
from ..times import format_duration, iso
from . import silence
from .events import Event, RuleUpdate, digest
from .figures import FigureReader
from .options import WatchOptions
from .replay import Replay
from .rules import Rule
from .timeline import Timeline, TimeSpan

_WINDOWS_PER_PASS = 200_000
"""A backlog is judged in passes of about this many windows, which bounds the memory."""


class WatchedRule(NamedTuple):
    """A rule as a store knows it. A change to its `scope`, the options as JSON, makes a new one."""

    id: str
    text: str
    scope: str

    @staticmethod
    def of(text: str, canonical: str, **options: object) -> WatchedRule:
        scope = {name.rstrip("_"): value for name, value in options.items() if value}
        return WatchedRule(digest([canonical, scope]), text, json.dumps(scope))


class Watcher:
    """Judges the rules of `options`. Any number of watchers may share a store and its rules."""

    def __init__(self, database: Database, options: WatchOptions) -> None:
        self._database, self._options = database, options
        self._from = Query.of(start=options.from_).selection.start
        self._started = episodes.now()
        self._checked_identity: str | None = None
        self._has_warned = False
        self.is_behind = False
        """Whether the last pass left work that the next can do at once."""

        chosen = {"key": sorted(set(options.key)), "where": sorted(set(options.where))}
        names = "over", "by", "merge_keys", "against", "for_"
        scope = chosen | {name: getattr(options, name) for name in names}
        parsed = {rule.canonical: rule for rule in map(Rule.parse, options.rule)}
        self._rules = {WatchedRule.of(r.text, r.canonical, **scope): r for r in parsed.values()}
        self._silent_keys = self._silent_store = None
        if after := options.silent_after:
            silent = partial(WatchedRule.of, silence.SILENT, silent_after=after)
            self._silent_keys, self._silent_store = silent("keys", **chosen), silent("store")
        self.watched = [*self._rules, *filter(None, [self._silent_keys, self._silent_store])]

    def event_time(self) -> int | None:
        """The end of the store's newest finished window, or None if it has none."""
        with self._database.reading() as connection:
            stored = catalog.read(connection, self._database.name)
            newest = stored and Timeline(connection, stored.longest).newest_finished()
            return newest.end if newest else None

    def register(self) -> bool:
        """Check the rules against the store, and add the new ones. False if no job has made it."""
        with self._database.reading() as connection, ExitStack() as cursors:
            stored = catalog.read(connection, self._database.name)
            if stored is None or stored.settings is None:
                # Whatever comes is new, however old its records are.
                self._from = MIN_TIMESTAMP if self._from is None else self._from
                return False
            self._check(stored, self._reader(connection, stored, cursors))
            if {rule.id for rule in self.watched} <= episodes.progress_of_rules(connection).keys():
                return True
        for note in self._database.write(self._add_new_rules):
            say(note)
        return True

    def judge(self, clock: int | None, receivers: Sequence[str]) -> list[Event]:
        """Judge what has been written since the last pass, and put the events in the outbox.

        Windows that end after `clock` count as unfinished, as other keys' may be on their way.
        """
        self.is_behind = False
        with self._database.reading() as connection, ExitStack() as cursors:
            stored = catalog.read(connection, self._database.name) or catalog.Catalog()
            updates = list(self._updates(connection, stored, cursors, clock))
        if not updates:
            return []
        return self._database.write(partial(self._save, updates, receivers, stored.horizon))

    def _reader(
        self, connection: sa.Connection, stored: catalog.Catalog, cursors: ExitStack
    ) -> FigureReader:
        snapshot = StoreSnapshot(connection, stored, cursors)
        timeline = Timeline(connection, stored.longest)
        return FigureReader(snapshot, timeline, self._options, list(self._rules.values()))

    def _check(self, stored: catalog.Catalog, reader: FigureReader) -> None:
        """Check the options whenever the store's job changes, and warn once it has windows."""
        if stored.identity != self._checked_identity:
            reader.check_fields()
            self._checked_identity = stored.identity
        if stored.written is None or self._has_warned:
            return
        self._has_warned = True
        for warning in reader.warnings():
            say(f"warning: {warning}")
        step, after = reader.schedule.step / 1e6, self._options.silent_after
        if after and after <= step and not self._options.once:
            say(
                f"warning: a window closes every {format_duration(step)}, so the store may seem "
                "silent in between; give --silent-after more than that"
            )

    def _add_new_rules(self, connection: sa.Connection) -> list[str]:
        """Add the rules that the store lacks, and return notes on where they begin."""
        episodes.create_tables(connection)
        known, notes, begin = episodes.progress_of_rules(connection), {}, self._from
        newest = Timeline(connection, 0).newest_finished()
        if begin is None:
            begin = newest.start + 1 if newest else MIN_TIMESTAMP
        for rule in (rule for rule in self.watched if rule.id not in known):
            episodes.add_rule(connection, *rule, begin)
            if newest and self._from is None:
                notes[rule.text] = (
                    f"note: the rule {rule.text!r} is new, and begins after the window that ends "
                    f"at {iso(newest.end)}; --from makes a new rule begin earlier"
                )
        return list(notes.values())

    def _updates(
        self,
        connection: sa.Connection,
        stored: catalog.Catalog,
        cursors: ExitStack,
        clock: int | None,
    ) -> Iterator[RuleUpdate]:
        """An update for each rule whose saved state is out of date."""
        saved = episodes.progress_of_rules(connection)
        if stored.settings is None or any(rule.id not in saved for rule in self.watched):
            return  # The store was replaced just now, and `register` will notice.
        reader = self._reader(connection, stored, cursors)
        for rule in self.watched:
            before = saved[rule.id]
            update = RuleUpdate(rule.id, before, before._replace(revision=stored.revision))
            if rule not in self._rules:
                self._judge_silence(reader, rule, clock, update)
            elif before.revision != stored.revision or before.clock != clock:
                self._judge_rule(reader, rule, clock, update)
            if update.progress != before or update.events:
                yield update

    def _judge_silence(
        self, reader: FigureReader, watched: WatchedRule, clock: int | None, update: RuleUpdate
    ) -> None:
        """Judge the silence of the whole store, or that of the keys."""
        snapshot, timeline, before = reader.snapshot, reader.timeline, update.before
        length = micros(self._options.silent_after or 0)
        since = before.begin if before.clock is None else before.clock
        known = partial(episodes.episodes_since, timeline.connection, watched.id, since)
        if watched == self._silent_store:
            idle = TimeSpan(snapshot.written or self._started, episodes.now())
            silence.judge_writes(idle, (snapshot.span() or (0, 0))[1], length, known(), update)
            if clock is not None and clock > since:
                silence.judge_store_gaps(timeline, clock, length, known(), update)
        elif clock is not None and clock > before.begin:
            is_judged = (before.revision, before.clock) == (snapshot.revision, clock - length)
            if not is_judged:
                silence.judge_keys(timeline, clock, length, reader.row_keys, known(), update)

    def _judge_rule(
        self, reader: FigureReader, watched: WatchedRule, clock: int | None, update: RuleUpdate
    ) -> None:
        """Judge one rule on the new windows, and again on the corrected ones."""
        schedule, timeline, step = reader.schedule, reader.timeline, reader.schedule.step
        before, hold = update.before, micros(self._options.for_)
        oldest, newest = timeline.first_start(MIN_TIMESTAMP), timeline.last_start()
        if oldest is None or newest is None:
            return

        # The positions: `begin` is the rule's first, and `last` the last that this pass reads.
        begin = max(ceil_to(before.begin, step), schedule.position_of(oldest))
        last, since_clock = schedule.position_of(newest), before.clock or before.begin
        limit = timeline.end_after(since_clock, _WINDOWS_PER_PASS)
        if clock is not None and limit is not None and limit < clock:
            clock, last, self.is_behind = limit, schedule.last_ending_by(limit), True
        clock = max((at for at in (clock, before.clock) if at is not None), default=None)
        judged, finished = (
            begin - step if at is None else max(begin - step, schedule.last_ending_by(at))
            for at in (before.clock, clock)
        )
        update.progress = update.progress._replace(clock=clock)
        replay = Replay(self._rules[watched], schedule, hold, judged, finished, update)

        first, corrected = judged + step, set()
        if before.revision is not None and judged >= begin:
            first, corrected = self._corrections(reader, before.revision, judged + step)

        first = max(first, begin)
        last = max(last, finished)
        fresh = reader.read(judged + step, last)
        stored = episodes.episodes_since(timeline.connection, watched.id, first)
        known = [episode for episode in stored if episode.fired <= last]
        if keys := corrected | replay.keys_that_may_change(fresh, known):
            since = max(begin, first - replay.lookback(timeline.longest))
            rows = pa.concat_tables([reader.read(since, judged, keys), fresh])
            replay.run(rows, keys, known, since, first)

    def _corrections(
        self, reader: FigureReader, revision: int, unjudged: int
    ) -> tuple[int, set[str | None]]:
        """Where to replay from, and which keys, for the judged windows written after a revision.

        `unjudged` is the first position that has not been judged as finished.
        """
        schedule, horizon = reader.schedule, reader.snapshot.horizon
        starts = reader.timeline.rewritten(revision, unjudged)
        row_keys = reader.row_keys(starts)
        first = schedule.position_of(min((starts[key] for key in row_keys), default=unjudged))
        if horizon is not None:
            # Stretches that have lost windows to --retain would be judged wrongly.
            reach = schedule.over + micros(self._options.against or 0) - schedule.size
            first = min(max(first, ceil_to(horizon + reach, schedule.step)), unjudged)
        return first, set(row_keys.values())

    def _save(
        self,
        updates: list[RuleUpdate],
        receivers: Sequence[str],
        horizon: int | None,
        connection: sa.Connection,
    ) -> list[Event]:
        """Save the updates of the rules that no other watcher has judged meanwhile."""
        texts, events = {rule.id: rule.text for rule in self.watched}, []
        for update in updates:
            if not episodes.advance_rule(connection, update.rule_id, update.progress):
                self.is_behind = True
                continue
            episodes.replace_episodes(connection, update.rule_id, update.removed, update.added)
            if horizon is not None:
                episodes.expire_episodes(connection, update.rule_id, horizon)
            events += [(event, texts[update.rule_id]) for event in update.events]
        events.sort(key=lambda pair: (pair[0].end, pair[0].key or ""))
        episodes.enqueue(connection, receivers, [event.to_json(rule) for event, rule in events])
        return [event for event, _ in events]
