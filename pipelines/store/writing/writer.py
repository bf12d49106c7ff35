"""The outputs that write a job's results to a store, one for live jobs and one for finite runs."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

import pyarrow as pa
import sqlalchemy as sa

from ....windowing.windows import micros
from ...errors import writing
from ...results.output import Output
from ...results.rows import Results
from ...results.settings import JobSettings
from ...text import counted, say
from .. import catalog, schema
from ..database import Database
from ..selection import Grid
from .layout import window_rows
from .retention import expire
from .rollups import Builder
from .side_tables import alert_rows, insert_new
from .upsert import Outcome, upsert


class _Writer(Output[Results]):
    """The transaction and the roll-up building that both outputs share."""

    def __init__(self, target: str, settings: JobSettings) -> None:
        self._database = Database(target)
        self._name, self._settings = self._database.name, settings
        self._grid = Grid(settings.windows)
        self._rollups = Builder(self._database, self._grid)

    def _commit(
        self,
        tables: Callable[[], Iterable[pa.Table]],
        raised: Sequence[pa.Table | None],
        *,
        live: bool,
    ) -> Outcome:
        """Write windows and the `raised` alerts, and apply `--retain`, in one transaction.

        `tables` gives the rows of the windows, and is called again for each retry.
        """

        def write(connection: sa.Connection) -> Outcome:
            outcome = upsert(connection, self._name, self._settings, tables(), live=live)
            for alerts in raised:
                insert_new(connection, schema.alerts, alert_rows(alerts))
            # Early panes do not advance the store's event time.
            if (retain := self._settings.retain) and (outcome.finished.bounds or not live):
                outcome.dropped = expire(connection, self._name, self._grid, micros(retain))
            return outcome

        outcome = self._database.write(write)
        self._rollups.note(outcome.finished)
        return outcome

    def abort(self) -> None:
        self._rollups.stop()
        self._database.close()


class LiveWriter(_Writer):
    """A live job's output. It commits every batch, and any number may share a store."""

    def __init__(self, target: str, settings: JobSettings) -> None:
        super().__init__(target, settings)
        self._ignored = 0
        self._revision = self._database.write(
            lambda connection: catalog.claim(connection, self._name, settings)
        ).revision

    def write(self, batch: Sequence[Results], /) -> None:
        if not batch:
            return
        results = Results.joined(batch)
        rows = window_rows(results, self._grid)
        if not (filled := rows["items"].to_numpy() > 0).all():
            rows = rows.filter(filled)
        if rows:
            outcome = self._commit(lambda: [rows], [results.alerts], live=True)
            self._ignored += outcome.ignored
            if outcome.revision_before < self._revision:
                say(
                    f"warning: {self._name} was deleted or replaced while the job ran, "
                    "and the windows that it lost will not be written again"
                )
            self._revision = outcome.revision_before + bool(outcome.written)
        self._rollups.start()

    def close(self) -> None:
        if self._ignored:
            say(f"{self._name} kept what it had in place of {counted(self._ignored, 'older pane')}")
            self._ignored = 0
        self._rollups.finish(everything=False)
        self.abort()


class FiniteWriter(_Writer):
    """A finite run's output. It commits everything on `close`.

    Until then rows wait in a temporary file, so that the transaction is short and can be retried.
    """

    def __init__(self, target: str, settings: JobSettings) -> None:
        super().__init__(target, settings)
        with writing("a temporary file"):
            self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        self._places: list[int] = []
        self._raised: list[pa.Table] = []

    def write(self, batch: Sequence[Results], /) -> None:
        if not batch:
            return
        results = Results.joined(batch)
        rows = window_rows(results, self._grid)
        self._raised += filter(None, [results.alerts])
        self._places.append(self._spool.tell())
        with writing("a temporary file"):
            with pa.ipc.new_stream(self._spool, rows.schema) as stream:
                stream.write_table(rows)
            self._spool.flush()

    def close(self) -> None:
        if self._spool.closed:
            return
        outcome = self._commit(self._spooled, self._raised, live=False)
        self._spool.close()
        say(f"stored {counted(outcome.written, 'window')} in {self._name}" + _replacing(outcome))
        if outcome.shrunk:
            say(
                f"warning: {counted(outcome.shrunk, 'window')} in {self._name} lost more than half "
                f"of the items stored before ({outcome.worst_loss[1]}); a run replaces a window "
                "and does not add to it, so give one run all of a window's records"
            )
        self._rollups.finish(everything=True)
        self.abort()

    def abort(self) -> None:
        with suppress(OSError):
            self._spool.close()
        super().abort()

    def _spooled(self) -> Iterator[pa.Table]:
        for place in self._places:
            self._spool.seek(place)
            yield pa.ipc.open_stream(self._spool).read_all()


def _replacing(outcome: Outcome) -> str:
    """The end of the closing message: how many windows were replaced or expired."""
    counts = {"replaced": outcome.replaced, "--retain dropped": outcome.dropped}
    return "".join(f"; {verb} {counted(n, 'window')}" for verb, n in counts.items() if n)
