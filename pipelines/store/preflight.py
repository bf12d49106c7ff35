"""Whether a store will take a job's results, asked before the work is done."""

from __future__ import annotations

from contextlib import closing

import sqlalchemy as sa

from ..addresses.patience import patience
from ..errors import ProbstreamError
from ..results.settings import JobSettings
from . import catalog, schema
from .database import Database

_CHECK_SECONDS = 5
"""Before a job begins, silence more likely means a wrong address than a restart."""


def check_store(target: str, settings: JobSettings | None) -> None:
    """Fail unless the store answers and, given `settings`, would take that job's results."""
    with closing(Database(target)) as database:

        def check(connection: sa.Connection) -> None:
            stored = catalog.read(connection, database.name)
            if stored and settings:
                catalog.check(connection, database.name, stored, settings)
            if database.path is None:
                _check_privileges(connection, database.name, exists=stored is not None)

        if database.path is None or database.path.exists():
            database.read(check, min(_CHECK_SECONDS, patience()))


def _check_privileges(connection: sa.Connection, name: str, *, exists: bool) -> None:
    if exists:
        allowed = sa.func.has_table_privilege(schema.windows.name, "INSERT")
        need = "write to the store's tables"
    else:
        allowed = sa.func.has_schema_privilege(sa.func.current_schema(), "CREATE")
        need = "create tables; GRANT CREATE on a schema in its search_path"
    if not connection.scalar(sa.select(allowed)):
        raise ProbstreamError(f"cannot write to {name}: this user may not {need}")
