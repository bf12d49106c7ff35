"""Writes a sample as CSV or JSON Lines, with a row on each line.

Someone's labels may be in the file by the time it is written again, so it is never overwritten or
cut back once they are. The sample then goes to the next of `x.csv`, `x-2.csv`, `x-3.csv` and so on.
"""

from __future__ import annotations

import codecs
import csv
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from ..addresses.atomic_write import temp_path
from ..addresses.targets import kind_of
from ..errors import UsageError, writing
from ..results.escaping import csv_cell, jsonl_text
from ..results.sink import Sink
from ..text import counted, printable, say
from ..times import iso
from .ids import serial_part
from .labelled_file import FileRow, read_rows
from .sampler import SampleRow

_COLUMNS = ("id", "time", "key", "dist", "record", "truth")
_CSV_HEADER = ",".join(_COLUMNS).encode() + b"\n"

_CELL_LIMIT = 32_000
"""Spreadsheets take up to 32,767 characters in a cell."""
_KEPT_AS_TYPED = re.compile(r"0|-?[1-9]\d{0,10}", re.ASCII)
_CONVERTED = re.compile(
    r"true|false|(?=.*\d)([\d\W]|[etz]|[ap]m|(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)\w*+)+",
    re.IGNORECASE,
)
"""Text that a spreadsheet may take for a truth value, a number, a date or a time."""


def write_sample(wanted: Path, rows: Sequence[SampleRow]) -> None:
    """Write a finite job's sample in one step, in place of an earlier one that has no labels."""
    if (path := _free_file(wanted, rows)) is None:
        return
    draft = temp_path(path.resolve())
    try:
        with writing(path):
            draft.write_bytes(_first_bytes(path, _lines(path, rows)))
            draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)
    say(f"wrote a sample of {counted(len(rows), 'item')} to {path}")


def _free_file(first: Path, rows: Sequence[SampleRow]) -> Path | None:
    """The first file that may be replaced, or None if a labelled one has all these rows already."""
    for path in _series(first):
        earlier = _rows_in(path)
        unlabelled = earlier is not None and not any(row.truth or row.problem for row in earlier)
        with writing(path):
            unedited = unlabelled and _takes_rows(path)  # Labels may be in a column of their own.
        if unedited:
            return path
        if earlier and {serial_part(row.id) for row in earlier}.issuperset(map(_serial, rows)):
            say(f"note: {path} holds this sample and has been edited, so it was left as it is")
            break
        say(f"warning: {path} holds labels or other data, so it was left as it is")
    return None


class GrowingSample(Sink[SampleRow]):
    """A live job's sample. A row that is in the file already is not added again.

    That makes a restart exact without cutting the file back to a checkpoint, which could lose
    labels. The file is opened afresh for each batch, so that it can be moved away at any time.
    """

    def __init__(self, path: Path) -> None:
        self._path = self._current = path
        self._append(b"")
        files = takewhile(Path.exists, _series(path))
        self._written = {serial_part(row.id) for file in files for row in _rows_in(file) or ()}

    def write(self, batch: Sequence[SampleRow], /) -> None:
        rows = {_serial(row): row for row in batch}
        if new := [row for serial, row in rows.items() if serial not in self._written]:
            self._append(_lines(self._path, new))
            self._written.update(rows)

    def close(self) -> None:
        pass

    abort = close

    def _append(self, lines: bytes) -> None:
        with writing(self._path):
            path = next(filter(_takes_rows, _series(self._path)))
            if path not in (self._path, self._current):
                say(f"note: {self._path} was saved in another form, so the sample goes to {path}")
            self._current = path
            _mend_last_line(path)
            with path.open("ab") as file:
                if file.tell() <= len(_first_bytes(path, b"")):
                    file.truncate(0)
                    lines = _first_bytes(path, lines)
                file.write(lines)
                file.flush()
                os.fsync(file.fileno())  # No checkpoint may run ahead of the file.


def _serial(row: SampleRow) -> str:
    return serial_part(row.item.to_id())


def _series(path: Path) -> Iterator[Path]:
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in count(2))


def _rows_in(path: Path) -> list[FileRow] | None:
    """The rows of an earlier sample, if any, or None if the file is something else."""
    with suppress(UsageError):
        rows = read_rows(path) if path.exists() else []
        return rows if not rows or any(row.id for row in rows) else None
    return None


def _is_csv(path: Path) -> bool:
    return kind_of(str(path)) == "csv"


def _takes_rows(path: Path) -> bool:
    """Whether the file is new, or still has the columns, separator and encoding it was given."""
    if not path.exists():
        return True
    expected = _CSV_HEADER if _is_csv(path) else b'{"id":'
    with path.open("rb") as file:
        head = file.read(100).removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    return expected.startswith(head[: len(expected)])


def _mend_last_line(path: Path) -> None:
    """Remove the half row that a kill leaves, or end one that an editor left open."""
    if not path.exists() or not path.stat().st_size:
        return
    with path.open("r+b") as file:
        file.seek(-1, os.SEEK_END)
        if file.read(1) == b"\n":
            return
        file.seek(0)
        last = file.read().rpartition(b"\n")[2]
        if _is_whole_row(path, last.decode(errors="replace")):
            file.write(b"\n")
        else:
            file.truncate(file.tell() - len(last))


def _is_whole_row(path: Path, line: str) -> bool:
    with suppress(csv.Error, ValueError):
        cells = next(csv.reader([line], strict=True)) if _is_csv(path) else json.loads(line)
        return len(cells) >= len(_COLUMNS)
    return False


def _first_bytes(path: Path, lines: bytes) -> bytes:
    """A new file with these rows. Without a byte-order mark, Excel misreads all but ASCII."""
    if not _is_csv(path):
        return lines
    return (b"" if lines.isascii() else codecs.BOM_UTF8) + _CSV_HEADER + lines


def _lines(path: Path, rows: Sequence[SampleRow]) -> bytes:
    fields = list(map(_fields, rows))
    text = "".join(map(_csv_line, fields)) if _is_csv(path) else jsonl_text(fields)
    return text.encode(errors="backslashreplace")


def _fields(row: SampleRow) -> dict[str, Any]:
    item = row.item
    time = None if item.time is None else iso(item.time)
    cells = item.to_id(), time, item.key, item.dist, row.record, None
    return dict(zip(_COLUMNS, cells, strict=True))


def _csv_line(fields: dict[str, Any]) -> str:
    texts = {name: _as_spreadsheet_text(fields[name]) for name in ("key", "record")}
    return ",".join(map(csv_cell, (fields | texts).values())) + "\n"


def _as_spreadsheet_text(text: str | None) -> str | None:
    """Text on one line that fits a cell, with a `'` before what a spreadsheet would convert."""
    if text is None:
        return None
    text = printable(text)
    if len(text) > _CELL_LIMIT:
        return text[:_CELL_LIMIT] + "..."
    converted = len(text) < 400 and _CONVERTED.fullmatch(text)
    return "'" + text if converted and not _KEPT_AS_TYPED.fullmatch(text) else text
