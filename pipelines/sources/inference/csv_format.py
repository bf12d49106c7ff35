"""Infers the dialect of a table from its first bytes: separator, quoting and header."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from ...errors import UsageError
from ...text import counted
from ..formats.text.csv_header import Header, find_header
from ..formats.text.csv_records import squeeze_spaces
from ..formats.text.lines import csv_framer
from ..records.column_layout import ColumnLayout
from ..records.file_format import FileFormat
from ..records.names import MissingColumn

_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
_QUOTE_NOTES = {
    "backslash": "a quote inside a cell has a backslash before it (--quote)",
    "none": "quotes are read as plain text (--quote)",
}


def sniff_csv(fmt: FileFormat, text: bytes, complete: bool) -> FileFormat | None:
    """The format of a table, or None if it has no row yet. `complete` says that no text follows.

    Labels hold spaces too, so spaces separate cells only if the text is otherwise a single column
    that is not the wanted one.
    """
    found = _table_format(fmt, text, complete)
    if not found or len(found.columns or ()) > 1 or fmt.given.separator or layout_or_none(found):
        return found
    spaced = _table_format(fmt.guess(separator=" "), squeeze_spaces(text), complete)
    return spaced if spaced and len(spaced.columns or ()) > 1 else found


def layout_or_none(fmt: FileFormat) -> ColumnLayout | None:
    """Which column plays which part, or None if a wanted column is missing."""
    with contextlib.suppress(MissingColumn):
        return fmt.layout
    return None


def _table_format(fmt: FileFormat, text: bytes, complete: bool) -> FileFormat | None:
    """Find the separator, quoting and header, whether or not the wanted columns are there."""
    header = find_header(text, complete, fmt.options)
    if header and fmt.options.quote is None and (quote := _quote(text, complete, header)):
        fmt = fmt.guess(_QUOTE_NOTES[quote], quote=quote)
        header = find_header(text, complete, fmt.options)
    if header is None or not (header.has_rows or complete):
        return None
    if header.columns and "\0" in "".join(header.columns):
        raise UsageError("this is not text; give --encoding if it is, or save it as CSV")
    fmt = replace(fmt, format="csv", columns=header.columns, first_line=header.first_line)
    name = _SEPARATOR_NAMES.get(header.separator) if fmt.given.separator is None else None
    fmt = fmt.guess(
        name and f"cells are separated by {name} (--separator)", separator=header.separator
    )
    if header.above:
        lines = counted(header.above, "line")
        fmt = fmt.guess(f"passed over {lines} above the table (--skip-lines)")
    return fmt


def _quote(text: bytes, complete: bool, header: Header) -> str | None:
    """The `--quote` choice, if the sample parses better under it than with doubled quotes."""
    if b'"' not in text:
        return None
    usual = csv_framer("", header.separator, None).feed(text, complete)
    if usual and usual.broken and b'\\"' in text:
        escaped = csv_framer("", header.separator, "backslash").feed(text, complete)
        if escaped and len(escaped.broken) < len(usual.broken):
            return "backslash"
    # Tab-separated files often have no quoting at all.
    if header.separator != "\t":
        return None
    lines = text.split(b"\n")[header.first_line - 1 : None if complete else -1]
    rows = [line.rstrip(b"\r").split(b"\t") for line in lines if line.strip()]
    if any(len(row) != len(header.columns) for row in rows):
        return None
    quoted = [cell for row in rows for cell in row if cell.startswith(b'"')]
    stray = sum(not (cell[1:].endswith(b'"') and cell.count(b'"') % 2 == 0) for cell in quoted)
    # If most rows have a well-quoted cell, a stray quote is an error in its row, not a dialect.
    return "none" if stray and 2 * (len(quoted) - stray) <= len(rows) else None
