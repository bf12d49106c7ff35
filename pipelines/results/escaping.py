"""Python's values as JSON and CSV, in which users' text stays text.

`rendering` does the same for whole Arrow tables, and comes here for the cells that need escapes.
Rows that Arrow cannot hold, such as rejects that are not UTF-8, come here too.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_READABLE = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
_ESCAPED = json.JSONEncoder(allow_nan=False).encode

# Spreadsheets skip leading blanks, and some take the full-width signs for the plain ones.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def json_text(value: Any) -> str:
    """One line with no control characters. JSON itself escapes only those below U+0020."""
    text = _READABLE(value)
    return text if text.isprintable() else _ESCAPED(value)


def jsonl_text(rows: Iterable[Mapping[str, Any]]) -> str:
    return "".join(json_text(row) + "\n" for row in rows)


def csv_text(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> str:
    """CSV with a header. Null is an empty cell and empty text `""`; `csv` writes them alike."""
    lines = [columns, *([row.get(name) for name in columns] for row in rows)]
    return "".join(",".join(map(csv_cell, line)) + "\n" for line in lines)


def csv_cell(value: Any) -> str:
    """One cell. Text that a spreadsheet would run as a formula gets a `'` before it."""
    if value is None:
        return ""
    if isinstance(value, int | float):
        return str(value)
    if not isinstance(value, str):
        # Where spreadsheets split at semicolons, one in a label would begin a new cell.
        value = json_text(value).replace(";", r"\u003b")
    elif _FORMULA.match(value) and not _NEGATIVE_NUMBER.fullmatch(value):
        value = "'" + value
    if not value or _NEEDS_QUOTES.search(value):
        return '"' + value.replace('"', '""') + '"'
    return value
