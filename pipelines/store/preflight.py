"""Checks of a store before a job starts: its settings, and the job's rights to write to it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TypeVar

import sqlalchemy as sa

from ...sketches.aggregates import NAMES
from ...sketches.table.plan import covers_first_all
from ..addresses.retry import retry_timeout
from ..addresses.targets import STORES, kind_of
from ..errors import ProbstreamError
from ..job.settings import JobSettings
from ..text import redact, say
from . import catalog, schema
from .backends.sqlite_readonly import wal_files
from .database import Database

T = TypeVar("T")


_CHECK_SECONDS = 5
"""A short retry time: before a job starts, no answer most likely means a wrong address."""

_RESULTS = {
    schema.store.name: ("UPDATE",),
    schema.windows.name: ("SELECT", "INSERT", "DELETE"),
    schema.rollups.name: ("SELECT", "INSERT", "DELETE"),
}
"""The PostgreSQL rights that writing results takes, by table."""
_SIDE_TABLES = {"rejects": schema.rejects, "alerts": schema.alerts}

# The check itself runs read-only, so it asks for the default and not for the current mode.
_READ_ONLY = sa.text("SELECT pg_is_in_recovery(), current_setting('default_transaction_read_only')")
_OWNS = sa.text(
    "SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = to_regclass(:table)"
)
# The sequences of `serial` columns that this user may not use. Identity columns need none.
_DENIED_SEQUENCES = sa.text(
    "SELECT objid::regclass::text FROM pg_depend JOIN pg_sequence ON seqrelid = objid "
    "WHERE classid = 'pg_class'::regclass AND refobjid = to_regclass(:table) AND deptype = 'a' "
    "AND NOT has_sequence_privilege(seqrelid, 'USAGE, UPDATE')"
)


def check_store(
    target: str, settings: JobSettings, rows: str = "results", *, live: bool = False
) -> None:
    """Raise unless the store is reachable and accepts the job's `rows`.

    `rows` is "results", "rejects" or "alerts". Nothing is created or changed.
    """

    def check(database: Database, connection: sa.Connection) -> None:
        stored = catalog.read(connection, database.name)
        if stored and rows == "results":
            catalog.check(connection, database.name, stored, settings)
        if database.path:
            refusal = _wal_refusal(database.path)
        else:
            refusal = _server_refusal(connection) or (
                _migration_refusal(connection)
                if stored and stored.format < schema.FORMAT
                else _rights_refusal(connection, stored and _needs(stored, settings, rows, live))
            )
        if refusal:
            raise ProbstreamError(f"cannot write to {database.name}: {refusal}")

    _read_store(target, check)


def warn_if_new(target: str) -> None:
    """Warn a job that resumes from a checkpoint if no job has written results to the store.

    Call this before the outputs are opened, since opening a store records the job's settings.
    """
    if _read_store(target, _stored_settings) is None:
        say(
            f"warning: the store {redact(target)} is new or was deleted, and windows that closed "
            "before the checkpoint will not be written again; restore the store from a backup, "
            "or read the input again with a new --checkpoint folder, or no --savepoint_path"
        )


def all_aggregates_for(targets: Iterable[str]) -> Sequence[str]:
    """The aggregates that `--aggregates all` stands for in a job with these outputs.

    A store that was created with all aggregates keeps that list, so that the same command still
    works under a release that has more.
    """
    for target in (target for target in targets if kind_of(target) in STORES):
        stored = _read_store(target, _stored_settings)
        kept = stored.summary["aggregates"] if stored else ()
        if covers_first_all(kept) and set(kept) < set(NAMES):
            newer = ", ".join(name for name in NAMES if name not in kept)
            say(f"note: {redact(target)} was begun without {newer}, which this job leaves out too")
            return kept
    return NAMES


def _read_store(target: str, work: Callable[[Database, sa.Connection], T]) -> T | None:
    """Run `work` in a read transaction. Returns None if the SQLite file does not exist yet."""
    with closing(Database(target)) as database:
        if database.path and not os.path.isfile(database.path):  # noqa: PTH113 (it never raises)
            return None
        return database.read(partial(work, database), min(_CHECK_SECONDS, retry_timeout()))


def _stored_settings(database: Database, connection: sa.Connection) -> JobSettings | None:
    return (catalog.read(connection, database.name) or catalog.Catalog()).settings


def _needs(
    stored: catalog.Catalog, settings: JobSettings, rows: str, live: bool
) -> dict[str, tuple[str, ...]]:
    """The PostgreSQL rights that the job needs, by table."""
    if rows != "results":
        return {_SIDE_TABLES[rows].name: ("INSERT",)}
    needs: dict[str, tuple[str, ...]] = dict(_RESULTS)
    if stored.labelled:
        needs[schema.labels.name] = ("SELECT", "DELETE") if settings.retain else ("SELECT",)
    if settings.alerts.expressions:
        needs[schema.alerts.name] = ("INSERT",)
    if settings.summary.get("chances") and not live:
        needs[schema.alerts.name] = ("SELECT", *needs.get(schema.alerts.name, ()), "DELETE")
    if settings.retain:
        needs[schema.alerts.name] = ("SELECT", "INSERT", "DELETE")
        needs[schema.rejects.name] = ("SELECT", "UPDATE", "DELETE")
    return needs


def _wal_refusal(store: Path) -> str | None:
    """Why SQLite's WAL files cannot be written, or None if they can."""
    log, index = wal_files(store)
    if all(os.access(path, os.W_OK) or not path.exists() for path in (log, index)):
        return None
    return (
        f"another user's program has left {log.name} and {index.name} beside it; "
        f"have them made yours, or, if {log.name} is empty and nobody reads the store, remove both"
    )


def _server_refusal(connection: sa.Connection) -> str | None:
    """Why the PostgreSQL server accepts no writes, or None if it does."""
    standby, read_only = connection.execute(_READ_ONLY).one()
    if standby:
        return "the server is a standby; name the primary, or all hosts as in a:5432,b:5432"
    if read_only == "on":
        return "default_transaction_read_only is on for this user or database; use another"
    return None


def _migration_refusal(connection: sa.Connection) -> str | None:
    """Why this user cannot migrate the tables of an older format, or None if they can."""
    if connection.scalar(_OWNS, {"table": schema.windows.name}):
        return _rights_refusal(connection, None)
    return "only their owner may extend its tables to this release's; run one job as that user"


def _rights_refusal(
    connection: sa.Connection, needs: dict[str, tuple[str, ...]] | None
) -> str | None:
    """The GRANT statements that this user lacks, as a message, or None if there are none.

    `needs` has the rights on each table, or is None if the tables are yet to be created.
    """
    if needs is None:
        if connection.scalar(sa.func.has_schema_privilege(sa.func.current_schema(), "CREATE")):
            return None
        return "this user may not create tables; GRANT CREATE on a schema in its search_path"
    grants = []
    for table, rights in needs.items():
        granted = connection.execute(
            sa.select(*(sa.func.has_table_privilege(table, right) for right in rights))
        ).one()
        if lacking := [right for right, has in zip(rights, granted, strict=True) if not has]:
            grants.append(f"{', '.join(lacking)} ON {table}")
        for sequence in connection.scalars(_DENIED_SEQUENCES, {"table": table}):
            grants.append(f"USAGE ON SEQUENCE {sequence}")
    if not grants:
        return None
    user = connection.scalar(sa.func.quote_ident(sa.func.current_user()))
    statements = " ".join(f"GRANT {grant} TO {user};" for grant in grants)
    return f"this user may not write to the store's tables; their owner can run: {statements}"
