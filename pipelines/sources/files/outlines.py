"""The outline of a small text file: its names and the kinds of its cells, without their values.

Files with equal outlines are inferred to have the same columns and dialect. A file that is unusual
in any way has no outline, and is inspected on its own.
"""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

from ...job.read_options import ReadOptions
from ..formats.text.csv_records import is_total
from ..records.column_layout import wanted_names
from ..records.names import name_key

SMALL_BYTES = 1 << 14
"""A file below this size fits in the first sample that a format is inferred from."""

DATE, TEXT, OTHER = "date", "text", "other"
SHORT = 4
"""The kind of all numbers with at most this many digits before the point."""

_CELL = re.compile(r"([^\W\d]|[\[{])|(\d{4}-\d\d-\d\d)|-?([0-9]+)(?:\.[0-9]+)?(?:e-[0-9]+)?\Z")
# Every binary format and compression has a control character, or is not UTF-8.
_UNUSUAL = re.compile(rb"[\0-\x08\x0b\x0c\x0e-\x1f]|\r(?!\n)")
_UNUSUAL_IN_TABLE = re.compile(r'^(?:#|```|"?sep=)| "|\\', re.MULTILINE | re.IGNORECASE)
_SEPARATORS = "\t;|,"
# An object is parsed to a tuple of its pairs, which keeps a name that it has twice.
_parse = json.JSONDecoder(object_pairs_hook=tuple).decode


def kind_of(cell: str) -> str | int:
    """The kind of a cell: `TEXT`, an ISO `DATE`, a plain number's whole digits, or `OTHER`.

    >>> [kind_of(cell) for cell in ("car", "2026-01-05", "0.5", "1767607200.5", "1,5", "")]
    ['text', 'date', 4, 10, 'other', '']
    """
    if not (match := _CELL.match(cell)):
        return cell and OTHER
    return TEXT if match[1] else DATE if match[2] else max(SHORT, len(match[3]))


class Outliner:
    """Gives the outlines of the files that are read with one set of options."""

    def __init__(self, options: ReadOptions) -> None:
        self._has_header = not options.no_header
        wanted = wanted_names(options)
        self._may_be_header = lru_cache(4096)(lambda cell: name_key(cell) in wanted)

    def outline(self, data: bytes) -> Hashable | None:
        """The outline of a whole file, or None if it has none."""
        if len(data) >= SMALL_BYTES or _UNUSUAL.search(data):
            return None
        try:
            text = data.decode().replace("\r\n", "\n")
            lines = text.removesuffix("\n").split("\n")
            found = _json(text, lines) if text.startswith(("{", "[")) else self._table(text, lines)
        except (ValueError, RecursionError, csv.Error):
            return None
        if found is None:
            return None
        # A followed file's last record is not seen until its line ends.
        frame, records = found
        return frame, _distinct(records), text.endswith("\n") or _distinct(records[:-1])

    def _table(self, text: str, lines: list[str]) -> tuple[Hashable, list[Hashable]] | None:
        """The separator and header of a table with one row on each line, and its rows' kinds."""
        marks = [mark for mark in _SEPARATORS if mark in text] or [" "]
        if len(marks) > 1 or _UNUSUAL_IN_TABLE.search(text) or ('"' in text and marks != [","]):
            return None
        rows = list(csv.reader(lines, delimiter=marks[0], strict=True))
        if len(rows) < len(lines) or len(set(map(len, rows))) > 1 or len(rows[0]) < 2:
            return None
        body = rows[self._has_header :]

        # A row that holds a column's name may be taken for the header.
        if any(self._may_be_header(cell) for row in body for cell in row if not cell[:1].isdigit()):
            return None
        if is_total(rows[-1]) or (marks == [" "] and not all(map(all, rows))):
            return None
        return (marks[0], self._has_header and lines[0]), [tuple(map(kind_of, row)) for row in body]


def _json(text: str, lines: list[str]) -> tuple[Hashable, list[Hashable]] | None:
    """Whether JSON is a document or lines of objects, and the shape of each outermost value."""
    if lines[0] == "{" or lines[0].endswith("[") or text.startswith("["):
        document = _parse(text)
        # Inner arrays may be items, which only their values tell.
        is_plain = type(document) is tuple or all(type(one) is tuple for one in document)
        return ("document", [_shape(document)]) if is_plain else None
    objects = list(map(_parse, lines))
    is_plain = all(type(one) is tuple for one in objects)
    return ("lines", list(map(_shape, objects))) if is_plain else None


def _shape(value: Any) -> Hashable:
    """The names and the kinds of cells in a parsed JSON value."""
    kind = type(value)
    if kind is tuple:
        return tuple([(name, _shape(inner)) for name, inner in value])
    if kind is list:
        return _distinct(list(map(_shape, value)))
    if kind is str:
        return str, kind_of(value)
    if kind is int or kind is float:
        return SHORT if abs(value) < 10**SHORT else kind_of(repr(value))
    return kind


def _distinct(shapes: list[Hashable]) -> Hashable:
    """Whether there is more than one shape, and then the different ones in order."""
    return (len(shapes) > 1, *dict.fromkeys(shapes))
