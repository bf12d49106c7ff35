"""Whether a store will take a job's results, asked before the work is done."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TypeVar

import sqlalchemy as sa

from ...sketches.aggregates import NAMES
from ..addresses.patience import patience
from ..addresses.targets import STORES, kind_of
from ..errors import ProbstreamError
from ..results.settings import JobSettings
from ..text import redact, say
from . import catalog, schema
from .backends.guests import log_files
from .database import Database

T = TypeVar("T")

_FIRST_ALL = {"count", "sum", "avg", "distinct", "repeat-rate", "quantiles", "top", "min", "max"}
"""The least that `--aggregates all` has ever stood for."""

_CHECK_SECONDS = 5
"""Before a job begins, silence more likely means a wrong address than a restart."""

_RESULTS = {
    schema.store.name: ("UPDATE",),
    schema.windows.name: ("SELECT", "INSERT", "DELETE"),
    schema.rollups.name: ("SELECT", "INSERT", "DELETE"),
}
_SIDE_TABLES = {"rejects": schema.rejects, "alerts": schema.alerts}

# This transaction is read-only in any case, so it asks how the next one would begin.
_READ_ONLY = sa.text("SELECT pg_is_in_recovery(), current_setting('default_transaction_read_only')")
_OWNS = sa.text(
    "SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = to_regclass(:table)"
)
# Those of `serial` columns. An identity column's takes no rights.
_BARRED_SEQUENCES = sa.text(
    "SELECT objid::regclass::text FROM pg_depend JOIN pg_sequence ON seqrelid = objid "
    "WHERE classid = 'pg_class'::regclass AND refobjid = to_regclass(:table) AND deptype = 'a' "
    "AND NOT has_sequence_privilege(seqrelid, 'USAGE, UPDATE')"
)


def check_store(
    target: str, settings: JobSettings, rows: str = "results", *, live: bool = False
) -> None:
    """Fail unless the store answers and would take that job's results, rejects or alerts."""

    def check(database: Database, connection: sa.Connection) -> None:
        stored = catalog.read(connection, database.name)
        if stored and rows == "results":
            catalog.check(connection, database.name, stored, settings)
        if database.path:
            refusal = _log_refusal(database.path)
        else:
            refusal = _server_refusal(connection) or (
                _migration_refusal(connection)
                if stored and stored.format < schema.FORMAT
                else _rights_refusal(connection, stored and _needs(settings, rows, live))
            )
        if refusal:
            raise ProbstreamError(f"cannot write to {database.name}: {refusal}")

    _ask(target, check)


def warn_if_new(target: str) -> None:
    """Warn a job that resumes from a checkpoint if no job has written results to the store.

    Call this before the outputs are opened, since opening a store records the job's settings.
    """
    stored = _ask(target, lambda database, connection: catalog.read(connection, database.name))
    if stored is None or stored.settings is None:
        say(
            f"warning: the store {redact(target)} is new or was deleted, and windows that closed "
            "before the checkpoint will not be written again; restore the store from a backup, "
            "or read the input again with a new --checkpoint folder"
        )


def meaning_of_all(targets: Iterable[str]) -> Sequence[str]:
    """What `--aggregates all` stands for in a job with these outputs.

    A store that had all aggregates when it was begun keeps to those, so that a release with one
    more does not make it refuse its own command.
    """
    for target in (target for target in targets if kind_of(target) in STORES):
        stored = _ask(target, lambda database, connection: catalog.read(connection, database.name))
        kept = stored.settings.summary["aggregates"] if stored and stored.settings else ()
        if _FIRST_ALL <= set(kept) < set(NAMES):
            newer = ", ".join(name for name in NAMES if name not in kept)
            say(f"note: {redact(target)} was begun without {newer}, which this job leaves out too")
            return kept
    return NAMES


def _ask(target: str, question: Callable[[Database, sa.Connection], T]) -> T | None:
    """None of a file that is yet to be made."""
    with closing(Database(target)) as database:
        if database.path and not os.path.isfile(database.path):  # noqa: PTH113 (it never raises)
            return None
        return database.read(partial(question, database), min(_CHECK_SECONDS, patience()))


def _needs(settings: JobSettings, rows: str, live: bool) -> dict[str, tuple[str, ...]]:
    if rows != "results":
        return {_SIDE_TABLES[rows].name: ("INSERT",)}
    needs: dict[str, tuple[str, ...]] = dict(_RESULTS)
    if settings.alerts.expressions:
        needs[schema.alerts.name] = ("INSERT",)
    if settings.summary.get("chances") and not live:
        needs[schema.alerts.name] = ("SELECT", *needs.get(schema.alerts.name, ()), "DELETE")
    if settings.retain:
        needs[schema.alerts.name] = ("SELECT", "INSERT", "DELETE")
        needs[schema.rejects.name] = ("SELECT", "UPDATE", "DELETE")
    return needs


def _log_refusal(store: Path) -> str | None:
    log, index = log_files(store)
    if all(os.access(path, os.W_OK) or not path.exists() for path in (log, index)):
        return None
    return (
        f"another user's program has left {log.name} and {index.name} beside it; "
        f"have them made yours, or, if {log.name} is empty and nobody reads the store, remove both"
    )


def _server_refusal(connection: sa.Connection) -> str | None:
    standby, read_only = connection.execute(_READ_ONLY).one()
    if standby:
        return "the server is a standby; name the primary, or all hosts as in a:5432,b:5432"
    if read_only == "on":
        return "default_transaction_read_only is on for this user or database; use another"
    return None


def _migration_refusal(connection: sa.Connection) -> str | None:
    if connection.scalar(_OWNS, {"table": schema.windows.name}):
        return _rights_refusal(connection, None)
    return "only their owner may extend its tables to this release's; run one job as that user"


def _rights_refusal(
    connection: sa.Connection, needs: dict[str, tuple[str, ...]] | None
) -> str | None:
    """`needs` has the rights on each table, or is None if the tables are yet to be made."""
    if needs is None:
        if connection.scalar(sa.func.has_schema_privilege(sa.func.current_schema(), "CREATE")):
            return None
        return "this user may not create tables; GRANT CREATE on a schema in its search_path"
    grants = []
    for table, rights in needs.items():
        held = connection.execute(
            sa.select(*(sa.func.has_table_privilege(table, right) for right in rights))
        ).one()
        if lacking := [right for right, has in zip(rights, held, strict=True) if not has]:
            grants.append(f"{', '.join(lacking)} ON {table}")
        for sequence in connection.scalars(_BARRED_SEQUENCES, {"table": table}):
            grants.append(f"USAGE ON SEQUENCE {sequence}")
    if not grants:
        return None
    user = connection.scalar(sa.func.quote_ident(sa.func.current_user()))
    statements = " ".join(f"GRANT {grant} TO {user};" for grant in grants)
    return f"this user may not write to the store's tables; their owner can run: {statements}"
