"""The state that `probstream watch` keeps in a store.

`probstream_rules` has how far each rule has been judged, `probstream_episodes` the times during
which a rule held for a key, and `probstream_outbox` a copy of each event for every receiver that
has yet to accept it. One transaction changes all three, so no event is forgotten or made twice.
Instants are in microseconds since 1970.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import NamedTuple

import sqlalchemy as sa

from . import schema

_BATCH = 5000


class RuleProgress(NamedTuple):
    """How far a rule has been judged. `revision` and `clock` are None before the first time."""

    version: int
    """The number of saves, by which a watcher notices that another has judged the rule."""
    begin: int
    """Windows that start before this are not judged."""
    revision: int | None = None
    """The store's revision when the rule was judged."""
    clock: int | None = None
    """The event time up to which it was judged."""


class Episode(NamedTuple):
    """A time during which a rule held for a key.

    `value`, `start` and `end` are those of its `firing` event. `fired` and `resolved` place its two
    events among the rule's judgements, and `resolved` is None while the episode is open.
    """

    id: str
    key: str | None
    value: float | None
    start: int
    end: int
    fired: int
    resolved: int | None = None


class OpenEpisode(NamedTuple):
    """An open episode with its rule, as the user wrote it, and that rule's scope, as JSON."""

    rule: str
    scope: str
    revision: int
    """The store's revision when the rule was last judged. It lags if nobody watches the rule."""
    episode: Episode


def create_tables(connection: sa.Connection) -> None:
    """Add these tables to an older store. Its format stays, so that an older job can go on."""
    schema.metadata.create_all(connection, [schema.rules, schema.episodes, schema.outbox])


def progress_of_rules(connection: sa.Connection) -> dict[str, RuleProgress]:
    """The progress of each rule that was ever watched in this store, by its id."""
    if not sa.inspect(connection).has_table(schema.rules.name):
        return {}
    query = sa.select(*schema.rules.c["id", "version", "begin_us", "revision", "clock_us"])
    return {id: RuleProgress(*rest) for id, *rest in connection.execute(query)}


def add_rule(connection: sa.Connection, id: str, rule: str, scope: str, begin: int) -> None:
    row = {"id": id, "rule": schema.storable(rule), "scope": scope, "begin_us": begin}
    connection.execute(schema.rules.insert(), row | {"version": 0, "judged_at": now()})


def advance_rule(connection: sa.Connection, id: str, progress: RuleProgress) -> bool:
    """Save a rule's progress, unless it is no longer at `progress.version`. Says if it was."""
    columns = schema.rules.c
    update = schema.rules.update().where(columns.id == id, columns.version == progress.version)
    row = {"revision": progress.revision, "clock_us": progress.clock, "judged_at": now()}
    return connection.execute(update, row | {"version": progress.version + 1}).rowcount == 1


def episodes_since(connection: sa.Connection, rule_id: str, since: int) -> list[Episode]:
    """A rule's episodes that are open or resolved at `since` or later, oldest first."""
    columns = schema.episodes.c
    of_rule = sa.select(schema.episodes).where(columns.rule_id == rule_id)
    either = columns.resolved_us.is_(None), columns.resolved_us >= since
    rows = connection.execute(sa.union_all(*map(of_rule.where, either)))
    return sorted(map(_episode, rows), key=lambda episode: episode.fired)


def open_episodes(connection: sa.Connection, limit: int | None = None) -> list[OpenEpisode]:
    """The open episodes of all rules, newest first."""
    if not sa.inspect(connection).has_table(schema.episodes.name):
        return []
    columns, rules = schema.episodes.c, schema.rules.c
    query = sa.select(schema.episodes, *rules["rule", "scope", "revision"])
    query = query.where(columns.rule_id == rules.id, columns.resolved_us.is_(None))
    rows = connection.execute(query.order_by(columns.end_us.desc(), columns.key_id).limit(limit))
    return [OpenEpisode(row.rule, row.scope, row.revision, _episode(row)) for row in rows]


def count_open(connection: sa.Connection, rule_id: str) -> int:
    columns = schema.episodes.c
    is_open = columns.rule_id == rule_id, columns.resolved_us.is_(None)
    return connection.execute(sa.select(sa.func.count()).where(*is_open)).scalar_one()


def replace_episodes(
    connection: sa.Connection, rule_id: str, old: Sequence[Episode], new: Sequence[Episode]
) -> None:
    for at in range(0, len(old), _BATCH):
        ids = [episode.id for episode in old[at : at + _BATCH]]
        connection.execute(schema.episodes.delete().where(schema.episodes.c.id.in_(ids)))
    if new:
        connection.execute(schema.episodes.insert(), [_row(rule_id, episode) for episode in new])


def expire_episodes(connection: sa.Connection, rule_id: str, horizon: int) -> None:
    """Drop a rule's episodes that were resolved before the horizon of `--retain`."""
    columns = schema.episodes.c
    expired = columns.rule_id == rule_id, columns.resolved_us < horizon
    connection.execute(schema.episodes.delete().where(*expired))


def enqueue(connection: sa.Connection, receivers: Sequence[str], events: Sequence[str]) -> None:
    """Add each event, as JSON text, to the outbox of each receiver."""
    if rows := [{"receiver": to, "event": event} for to in receivers for event in events]:
        connection.execute(schema.outbox.insert(), rows)


def count_undelivered(connection: sa.Connection, receiver: str) -> int:
    query = sa.select(sa.func.count()).where(schema.outbox.c.receiver == receiver)
    return connection.execute(query).scalar_one()


def undelivered(connection: sa.Connection, receiver: str, limit: int) -> list[tuple[int, str]]:
    """The number and the JSON text of a receiver's oldest events."""
    columns = schema.outbox.c
    query = sa.select(columns.id, columns.event).where(columns.receiver == receiver)
    return [
        (id, event) for id, event in connection.execute(query.order_by(columns.id).limit(limit))
    ]


def lease(connection: sa.Connection, receiver: str, holder: str, seconds: float) -> bool:
    """Take or renew the sole right to send to a receiver. False if it is taken, or not needed.

    The lease is on the receiver's oldest event, so it ends when that event is delivered.
    """
    columns, instant = schema.outbox.c, now()
    oldest = sa.select(sa.func.min(columns.id)).where(columns.receiver == receiver)
    is_free = sa.func.coalesce(columns.leased_until_us, 0) <= instant
    update = schema.outbox.update().where(
        columns.id == connection.execute(oldest).scalar_one(), is_free | (columns.holder == holder)
    )
    row = {"holder": holder, "leased_until_us": instant + round(seconds * 1e6)}
    return connection.execute(update, row).rowcount == 1


def acknowledge(connection: sa.Connection, receiver: str, last: int) -> None:
    """Delete a receiver's events up to the one numbered `last`."""
    columns = schema.outbox.c
    connection.execute(
        schema.outbox.delete().where(columns.receiver == receiver, columns.id <= last)
    )


def now() -> int:
    return time.time_ns() // 1000


def _episode(row: schema.Record) -> Episode:
    times = row.start_us, row.end_us, row.fired_us, row.resolved_us
    return Episode(row.id, schema.key_of(row), row.value, *times)


def _row(rule_id: str, episode: Episode) -> dict[str, object]:
    key = episode.key
    shown = key and schema.storable(key)
    return {
        "id": episode.id,
        "rule_id": rule_id,
        "key": shown,
        "key_id": schema.key_id(key),
        "key_utf8": schema.utf8(key) if key and key != shown else None,
        "value": episode.value,
        "start_us": episode.start,
        "end_us": episode.end,
        "fired_us": episode.fired,
        "resolved_us": episode.resolved,
    }
