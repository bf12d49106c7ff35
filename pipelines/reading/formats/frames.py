"""Tables in the JSON orients of pandas that do not keep a row's cells under their names."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import IO, Any

from ...errors import ProbstreamError, UsageError
from ..limits import MAX_LOADED_BYTES
from ..records.form import NAME
from .compression import Inflater, compression_of

_KEY = rb'\s*+"[^"]*+"\s*+:\s*+'
_SPLIT = re.compile(
    rb'\s*+\{\s*+(?:"(?:columns|index)"\s*+:\s*+\[|"data"\s*+:\s*+\[\s*+\[\s*+[^{\s])'
)
_NUMBERED = re.compile(rb'\s*+\{%s\{\s*+"\d++"\s*+:' % _KEY)
_NAMED = re.compile(rb"\s*+\{%s\{%s[^{\[]" % (_KEY, _KEY))
_MOST_COLUMNS = 30
_ROWS = re.compile(rb'\s*+\[\s*+\[\s*+["\dtfn-]')
_ANOTHER = re.compile(rb"\}\s*+\{")


def may_be_frame(head: bytes, no_header: bool) -> bool:
    """From its first bytes, so that no other document is loaded whole."""
    if _ROWS.match(head):
        return no_header or b'"' in head  # Rows of numbers alone are probability vectors.
    named = _NAMED.match(head) and b"[" not in head and head.count(b"{") <= _MOST_COLUMNS
    likely = _SPLIT.match(head) or _NUMBERED.match(head) or named
    return bool(likely) and not _ANOTHER.search(head)


def is_frame(document: Any) -> bool:
    return _is_split(document) or _is_columnwise(document) or _is_rows(document)


def load(name: str, file: IO[bytes]) -> Any:
    """The whole document, or None if it is not one piece of JSON."""
    file.seek(0)
    inflater, text = Inflater(name, compression_of(file.read(4))), bytearray()
    file.seek(0)
    for data in iter(lambda: file.read(1 << 20), b""):
        for piece in inflater.feed(data):
            text += piece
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
    """A row's index is its name. Columns with no names are numbered from 1."""
    if not is_frame(frame := load(name, file)):
        raise ProbstreamError(f"{name} changed while it was being read; run the job again")
    if _is_rows(frame):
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


def _is_rows(document: Any) -> bool:
    return isinstance(document, list) and all(isinstance(row, list) for row in document)


def _is_split(document: Any) -> bool:
    if not (isinstance(document, dict) and isinstance(names := document.get("columns"), list)):
        return False
    rows = document.get("data")
    return _is_rows(rows) and all(len(row) == len(names) for row in rows or ())


def _is_columnwise(document: Any) -> bool:
    """Records keyed by name look the same, but it is across one of them that types differ."""
    columns = list(document.values()) if isinstance(document, dict) else []
    if len(columns) < 2 or not all(isinstance(cells, dict) and cells for cells in columns):
        return False
    if any(cells.keys() != columns[0].keys() for cells in columns):
        return False
    texts = [{type(c) is str for c in cells.values() if c is not None} for cells in columns]
    typed = all(len(kinds) < 2 for kinds in texts) and len(set().union(*texts)) > 1
    return typed or all(row.isdigit() for row in columns[0])
