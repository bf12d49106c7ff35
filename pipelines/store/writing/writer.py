"""A store as a job's output."""

from __future__ import annotations

import marshal
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress

from ...errors import writing
from ...results.output import Output
from ...results.rows import Result
from ...results.settings import JobSettings
from ...text import say
from .. import catalog
from ..database import Database
from ..selection import Grid
from .rollups import Builder
from .upsert import Outcome, Row, to_row, upsert


class _Writer(Output[Result]):
    def __init__(self, target: str, settings: JobSettings) -> None:
        self._database = Database(target)
        self._name, self._settings, self._grid = (
            self._database.name,
            settings,
            Grid(settings.windows),
        )
        self._rollups = Builder(self._database, self._grid)

    def abort(self) -> None:
        self._rollups.stop()
        self._database.close()


class LiveWriter(_Writer):
    """Commits every batch. Any number of them may write to one store at once."""

    def __init__(self, target: str, settings: JobSettings) -> None:
        super().__init__(target, settings)
        self._ignored = 0
        self._database.write(lambda connection: catalog.claim(connection, self._name, settings))

    def write(self, batch: Sequence[Result], /) -> None:
        if not (
            rows := [to_row(result, self._grid) for result in batch if result.figures["items"]]
        ):
            return
        outcome = self._database.write(
            lambda connection: upsert(connection, self._name, self._settings, rows, live=True)
        )
        self._ignored += outcome.ignored
        self._rollups.note(outcome.finished)
        self._rollups.start()

    def close(self) -> None:
        if self._ignored:
            say(f"{self._name} kept what it had in place of {_count(self._ignored, 'older pane')}")
            self._ignored = 0
        self._rollups.finish(everything=False)
        self.abort()


class FiniteWriter(_Writer):
    """Commits everything on `close`.

    Until then rows wait in a temporary file, so that the transaction is short and can be retried.
    """

    def __init__(self, target: str, settings: JobSettings) -> None:
        super().__init__(target, settings)
        with writing("a temporary file"):
            self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        self._sizes: list[int] = []

    def write(self, batch: Sequence[Result], /) -> None:
        data = marshal.dumps([to_row(result, self._grid) for result in batch])
        with writing("a temporary file"):
            self._spool.write(data)
            self._spool.flush()
        self._sizes.append(len(data))

    def close(self) -> None:
        if self._spool.closed:
            return
        outcome = self._database.write(
            lambda connection: upsert(
                connection, self._name, self._settings, self._spooled(), live=False
            )
        )
        self._spool.close()
        say(f"stored {_count(outcome.written, 'window')} in {self._name}" + _replacing(outcome))
        self._rollups.note(outcome.finished)
        self._rollups.finish(everything=True)
        self.abort()

    def abort(self) -> None:
        with suppress(OSError):
            self._spool.close()
        super().abort()

    def _spooled(self) -> Iterator[Row]:
        self._spool.seek(0)
        for size in self._sizes:
            yield from marshal.loads(self._spool.read(size))


def _replacing(outcome: Outcome) -> str:
    return f"; replaced {_count(outcome.replaced, 'window')}" if outcome.replaced else ""


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
