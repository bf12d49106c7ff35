"""`FileFormat`: everything that is inferred once for a file, before its records are read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ...job.read_options import ReadOptions
from .column_layout import ColumnLayout
from .names import FILE, ColumnFinder

JSON_FORMATS = ("jsonl", "json")
BY_NAME = "*"
"""The step of a path that stands for each value of an object."""
NAME = "@name"
"""The field in which a record that was found by `BY_NAME` gets its key."""
ARRAYS = "[]"
"""The `cut` that makes a record of each innermost array, with the array as its field `dist`."""
_EMPTY_FILES = (
    "a file with no rows is no frame; for a frame in which nothing was seen, write a row with no "
    "value and no probability, or give --records a list that can be empty"
)


@dataclass(frozen=True)
class FileFormat:
    """How one input is written, and how it is to be read.

    `format` is `csv`, `jsonl`, `json` or a columnar format. `given` has the user's options, and
    `guesses` inferred values for those that the user left open. `notes` report the guesses.
    `need_time` says that the job has windows, so that a record must have an event time.

    `columns` are the file's column names or dotted paths, or None for messages, of which nothing is
    known beforehand. `partition` has the columns that the file's folders give it (`region=eu/`).

    A table's records begin on `first_line`. A JSON document is cut into records at the path `cut`,
    or else at its outermost objects.
    """

    name: str
    format: str
    given: ReadOptions
    need_time: bool
    columns: tuple[str, ...] | None = None
    guesses: dict[str, Any] = field(default_factory=dict)
    partition: dict[str, str | None] = field(default_factory=dict)
    first_line: int = 1
    cut: str | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def options(self) -> ReadOptions:
        """The user's options, completed by the guesses."""
        return replace(self.given, **self.guesses) if self.guesses else self.given

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The file's own columns, and then those that its folders give it."""
        own = self.columns or ()
        return (*own, *(name for name in self.partition if name not in own))

    @cached_property
    def layout(self) -> ColumnLayout:
        """Which column has which role. Raises `SchemaMismatch` if the flags do not fit."""
        names = None if self.columns is None else self.names
        base = "dist" if self.cut == ARRAYS else ""
        finder = ColumnFinder(names, fixed=self.format not in JSON_FORMATS, base=base)
        return ColumnLayout.choose(self.options, finder, self.need_time)

    def guess(self, note: str | None = None, **guesses: Any) -> FileFormat:
        """A copy with more guesses and, if given, a note that reports them."""
        notes = (*self.notes, note) if note else self.notes
        return replace(self, guesses={**self.guesses, **guesses}, notes=notes)

    def report(self) -> list[str]:
        """The lines to tell the user about this file, without its name."""
        if self.columns is None:
            return list(self.notes)
        layout = self.layout
        doubts = [] if layout.has_prob or self.given.certain else layout.score_warnings(self.names)
        doubts += layout.default_warnings(self.names)
        doubts += [_EMPTY_FILES] * ((FILE,) in layout.frame and not layout.records)
        return [*self.notes, layout.describe(self.names), *doubts, *layout.track_notes(self.names)]
