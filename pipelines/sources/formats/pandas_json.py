"""Reads the JSON that pandas writes with the orients `split`, `columns` and `values`.

None of these keeps a row's values together under their names, so the document is loaded whole.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from itertools import repeat
from typing import IO, Any

from ...errors import ProbstreamError, UsageError
from ..limits import MAX_LOADED_BYTES
from ..records.file_format import NAME
from .compression import Decompressor, compression_of

# How each orient begins: `split`, `columns` with numbered or with named rows, and `values`.
_KEY = rb'\s*+"[^"]*+"\s*+:\s*+'
_SPLIT = re.compile(
    rb'\s*+\{\s*+(?:"(?:columns|index)"\s*+:\s*+\[|"data"\s*+:\s*+\[\s*+\[\s*+[^{\s])'
)
_NUMBERED_ROWS = re.compile(rb'\s*+\{%s\{\s*+"\d++"\s*+:' % _KEY)
_NAMED_ROWS = re.compile(rb"\s*+\{%s\{%s[^{\[]" % (_KEY, _KEY))
_VALUES = re.compile(rb'\s*+\[\s*+\[\s*+["\dtfn-]')
_MAX_COLUMNS = 30
_SECOND_OBJECT = re.compile(rb"\}\s*+\{")


def may_be_frame(head: bytes, no_header: bool) -> bool:
    """Whether a file's first bytes fit one of the orients. It spares loading other documents."""
    if _VALUES.match(head):
        return no_header or b'"' in head  # Rows of numbers alone are probability vectors.
    named = _NAMED_ROWS.match(head) and b"[" not in head and head.count(b"{") <= _MAX_COLUMNS
    likely = _SPLIT.match(head) or _NUMBERED_ROWS.match(head) or named
    return bool(likely) and not _SECOND_OBJECT.search(head)


def is_frame(document: Any) -> bool:
    """Whether a parsed document is a table in one of the orients."""
    return _is_split(document) or _is_columnwise(document) or _is_values(document)


def load(name: str, file: IO[bytes]) -> Any:
    """Decompress and parse a whole file. Returns None if it is not one JSON document."""
    file.seek(0)
    decompressor, text = Decompressor(name, compression_of(file.read(4))), bytearray()
    for block in decompressor.blocks(file, repeat(1 << 20)):
        text += block
        if len(text) > MAX_LOADED_BYTES:
            raise UsageError(
                f"a table in one of pandas' JSON orients is read whole, and this one is over "
                f'the limit of {MAX_LOADED_BYTES >> 20} MiB; save it with orient="records"'
            )
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def records(name: str, file: IO[bytes]) -> Iterator[dict[str, Any]]:
    """The table's rows. The index is the field `NAME`; unnamed columns are numbered from 1."""
    if not is_frame(frame := load(name, file)):
        raise ProbstreamError(f"{name} changed while it was being read; run the job again")
    if _is_values(frame):
        return ({str(at): cell for at, cell in enumerate(row, 1)} for row in frame)
    if _is_split(frame):
        names, index = list(map(str, frame["columns"])), frame.get("index")
        indexed = isinstance(index, list) and len(index) == len(frame["data"])
        return (
            dict(zip(names, row, strict=True)) | ({NAME: index[at]} if indexed else {})
            for at, row in enumerate(frame["data"])
        )
    index = next(iter(frame.values()))
    return ({column: cells[row] for column, cells in frame.items()} | {NAME: row} for row in index)


def _is_values(document: Any) -> bool:
    """Whether a document is `[[...], ...]`, a list of rows."""
    return isinstance(document, list) and all(isinstance(row, list) for row in document)


def _is_split(document: Any) -> bool:
    """Whether a document is `{"columns": [...], "data": [[...], ...]}`."""
    if not (isinstance(document, dict) and isinstance(names := document.get("columns"), list)):
        return False
    rows = document.get("data")
    return _is_values(rows) and all(len(row) == len(names) for row in rows or ())


def _is_columnwise(document: Any) -> bool:
    """Whether a document is `{column: {row: value}}`.

    Records keyed by name have the same shape. It counts as a table if the rows are numbered, or if
    each column has one type and the columns differ in type.
    """
    columns = list(document.values()) if isinstance(document, dict) else []
    if len(columns) < 2 or not all(isinstance(cells, dict) and cells for cells in columns):
        return False
    if any(cells.keys() != columns[0].keys() for cells in columns):
        return False
    # For each column: {True} if it holds only text, {False} if it holds none, or both.
    texts = [{type(c) is str for c in cells.values() if c is not None} for cells in columns]
    typed = all(len(kinds) < 2 for kinds in texts) and len(set().union(*texts)) > 1
    return typed or all(row.isdigit() for row in columns[0])
