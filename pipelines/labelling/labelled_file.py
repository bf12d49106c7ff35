"""Reads a sample back as a spreadsheet, an editor or a script saved it.

Only the `id` and the `truth` of a row are read, and a row that is damaged takes no other with it.
"""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import UsageError
from ..sources.fields.text import cell_text
from ..sources.formats import workbook
from ..sources.formats.text.encodings import (
    guess_encoding,
    is_utf8,
    marked_encoding,
    repair_utf8,
)
from .ids import ID

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = ",;\t|"
_LINE_END = re.compile(r"\r\n?|\n")
_JSON = re.compile(r"(?:[#/`].*\n)?[\s\[]*\{")
"""The start of JSON Lines or of an array, perhaps after a line of comment."""
_ID_CELL = re.compile(rf"(?<!\w){ID.pattern}", ID.flags)
_PADDING = " \t\xa0\ufeff"


class FileRow(NamedTuple):
    """One row of the file. `truth` is empty if it is not filled in.

    `problem` says why the row cannot be read, if it cannot.
    """

    place: str
    id: str = ""
    truth: str = ""
    problem: str | None = None


def read_rows(path: Path, encoding: str | None = None) -> list[FileRow]:
    """The rows of a sample in CSV, JSON Lines or a workbook. Raises if the file is no sample."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith(_WORKBOOKS):
        sheets = workbook.sheets(io.BytesIO(data), None)
        tables = [(f"{path}[{sheet}]", text.decode()) for sheet, text in sheets]
    else:
        text = _decoded(data, encoding)
        if not text.strip() or _JSON.match(text):
            return list(_json_rows(str(path), _json_lines(text)))
        tables = [(str(path), text)]
    found = [rows for name, text in tables if (rows := _table_rows(name, text)) is not None]
    if not found:
        raise UsageError(
            f"{path} has no header with the columns id and truth; give the file that --sample-to "
            "wrote, and keep the names of those two columns"
        )
    return [row for rows in found for row in rows]


def _decoded(data: bytes, encoding: str | None) -> str:
    encoding = encoding or marked_encoding(data) or guess_encoding(data[: 1 << 20])
    if encoding is None or is_utf8(encoding):
        data, encoding = b"".join(map(repair_utf8, data.splitlines(keepends=True))), "utf-8"
    try:
        return data.decode(encoding, errors="replace").lstrip("\ufeff")
    except LookupError:
        raise UsageError(f"--encoding {encoding} is not an encoding of text") from None


def _json_lines(text: str) -> list[str]:
    """The text's lines or, if it is a JSON array, a line for each element."""
    with suppress(ValueError, RecursionError):
        if isinstance(whole := json.loads(text), list):
            return list(map(json.dumps, whole))
    return _LINE_END.split(text)


def _json_rows(name: str, lines: list[str]) -> Iterator[FileRow]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            fields = {key.strip().lower(): value for key, value in json.loads(line).items()}
            yield _row(f"{name}:{number}", fields.get("id"), fields.get("truth"))
        except (ValueError, AttributeError, RecursionError):
            yield FileRow(f"{name}:{number}", problem="the line is not a JSON object")


def _table_rows(name: str, text: str) -> list[FileRow] | None:
    """The rows below the header, or None if there is no header."""
    lines = _LINE_END.split(text)
    for at, line in enumerate(lines):
        if "truth" not in line.lower():
            continue
        for separator in _SEPARATORS:
            names = [cell.strip(_PADDING).lower() for cell in _cells(line, separator) or ()]
            if "id" in names and "truth" in names:
                if names.count("truth") > 1:
                    raise UsageError(f"{name} has several columns named truth; keep one")
                return list(_body_rows(name, lines, at + 1, separator, names))
    return None


def _body_rows(
    name: str, lines: list[str], start: int, separator: str, names: list[str]
) -> Iterator[FileRow]:
    while start < len(lines):
        place, (cells, start) = f"{name}:{start + 1}", _next_row(lines, start, separator)
        if cells is None:
            yield FileRow(place, problem="a quote is out of place, or is not closed")
        elif any(cell.strip() for cell in cells[len(names) :]):
            problem = f"the row has more cells than the header; quote a cell with a {separator!r}"
            yield FileRow(place, problem=problem)
        elif any(cell.strip() for cell in cells):
            cells += [""] * len(names)
            row = _row(place, cells[names.index("id")], cells[names.index("truth")])
            if (row.id.lower(), row.truth.lower()) != ("id", "truth"):  # As in joined files.
                yield row


def _next_row(lines: list[str], start: int, separator: str) -> tuple[list[str] | None, int]:
    """The cells of the row that begins at a line, and the line after that row.

    A quoted cell may span lines, but never goes on to a second id.
    """
    ids = 0
    for stop in range(start + 1, len(lines) + 1):
        if (ids := ids + bool(_ID_CELL.search(lines[stop - 1]))) > 1:
            break
        if (cells := _cells("\n".join(lines[start:stop]), separator)) is not None:
            return cells, stop
    return None, start + 1


def _cells(row: str, separator: str) -> list[str] | None:
    """The cells of one row, or None if its quotes are wrong."""
    csv.field_size_limit(max(csv.field_size_limit(), len(row)))
    try:
        return next(csv.reader([row], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return None


def _row(place: str, id: Any, truth: Any) -> FileRow:
    if isinstance(truth, list) and len(truth) <= 1:
        truth = truth[0] if truth else "None"
    if isinstance(truth, list | dict):
        return FileRow(place, problem="the truth is not one value")
    id, truth = ((cell_text(cell) or "").strip(_PADDING + "\n") for cell in (id, truth))
    return FileRow(place, id.lstrip("'"), truth.encode(errors="replace").decode())
