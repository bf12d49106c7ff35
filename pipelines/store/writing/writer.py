"""The outputs that write a job's results to a store, one for live jobs and one for finite runs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pyarrow as pa
import sqlalchemy as sa

from ....windowing.windows import micros
from ...job.settings import JobSettings
from ...results.rows import Results
from ...results.sink import Sink
from ...text import counted, say
from .. import catalog, schema
from ..database import Database
from ..selection import WindowGrid
from .retention import expire
from .rollups import RollupBuilder
from .rows import window_rows
from .side_tables import alert_rows, insert_new
from .spool import TableSpool
from .upsert import WriteStats, upsert


class _StoreWriter(Sink[Results]):
    """The transaction and the roll-up building that both outputs share."""

    def __init__(self, target: str, settings: JobSettings) -> None:
        self._database = Database(target)
        self._name, self._settings = self._database.name, settings
        self._grid = WindowGrid(settings.windows)
        self._rollups = RollupBuilder(self._database, self._grid)

    def _commit(
        self,
        tables: Iterable[pa.Table],
        raised: Sequence[pa.Table | None],
        *,
        live: bool,
    ) -> WriteStats:
        """Write windows and the `raised` alerts, and apply `--retain`, in one transaction.

        `tables` has the rows of the windows, and is iterated again for each retry.
        """

        def write(connection: sa.Connection) -> WriteStats:
            stats = upsert(connection, self._name, self._settings, tables, live=live)
            for alerts in raised:
                insert_new(connection, schema.alerts, alert_rows(alerts))
            # Early panes do not advance the store's event time.
            if (retain := self._settings.retain) and (stats.finished.bounds or not live):
                stats.dropped = expire(connection, self._name, self._grid, micros(retain))
            return stats

        stats = self._database.write(write)
        self._rollups.record(stats.finished)
        return stats

    def abort(self) -> None:
        self._rollups.close()
        self._database.close()


class LiveWriter(_StoreWriter):
    """A live job's output. It commits every batch, and any number may share a store."""

    def __init__(self, target: str, settings: JobSettings) -> None:
        super().__init__(target, settings)
        self._ignored = 0
        self._revision = self._database.write(
            lambda connection: catalog.register_job(connection, self._name, settings)
        ).revision

    def write(self, batch: Sequence[Results], /) -> None:
        if not batch:
            return
        results = Results.joined(batch)
        rows = window_rows(results, self._grid)
        if not (filled := rows["items"].to_numpy() > 0).all():
            rows = rows.filter(filled)
        if rows:
            stats = self._commit([rows], [results.alerts], live=True)
            self._ignored += stats.ignored
            if stats.revision_before < self._revision:
                say(
                    f"warning: {self._name} was deleted or replaced while the job ran, "
                    "and the windows that it lost will not be written again"
                )
            self._revision = stats.revision_before + bool(stats.written)
        self._rollups.start()

    def close(self) -> None:
        if self._ignored:
            say(f"{self._name} kept what it had in place of {counted(self._ignored, 'older pane')}")
            self._ignored = 0
        self._rollups.finish(everything=False)
        self.abort()


class FiniteWriter(_StoreWriter):
    """A finite run's output. It commits everything on `close`.

    Until then rows wait in a temporary file, so that the transaction is short and can be retried.
    """

    def __init__(self, target: str, settings: JobSettings) -> None:
        super().__init__(target, settings)
        self._staging = TableSpool()
        self._raised: list[pa.Table] = []

    def write(self, batch: Sequence[Results], /) -> None:
        if not batch:
            return
        results = Results.joined(batch)
        self._raised += filter(None, [results.alerts])
        self._staging.append(window_rows(results, self._grid))

    def close(self) -> None:
        if self._staging.closed:
            return
        stats = self._commit(self._staging, self._raised, live=False)
        self._staging.close()
        say(f"stored {counted(stats.written, 'window')} in {self._name}" + _replacing(stats))
        if stats.shrunk:
            say(
                f"warning: {counted(stats.shrunk, 'window')} in {self._name} lost more than half "
                f"of the items stored before ({stats.worst_loss[1]}); a run replaces a window "
                "and does not add to it, so give one run all of a window's records"
            )
        self._rollups.finish(everything=True)
        self.abort()

    def abort(self) -> None:
        self._staging.close()
        super().abort()


def _replacing(stats: WriteStats) -> str:
    """The end of the closing message: how many windows were replaced or expired."""
    counts = {"replaced": stats.replaced, "--retain dropped": stats.dropped}
    return "".join(f"; {verb} {counted(n, 'window')}" for verb, n in counts.items() if n)
