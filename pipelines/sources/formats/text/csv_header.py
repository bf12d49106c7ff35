"""Finds the separator and the header in the first lines of a CSV file."""

from __future__ import annotations

import re
from typing import NamedTuple

from ....job.read_options import ReadOptions
from ...records.column_layout import wanted_names
from ...records.names import MissingColumn, name_key
from .csv_records import double_quotes, is_comment, split_cells
from .lines import csv_framer

# Of two separators that score equally the earlier wins, since a comma may be a decimal mark.
_SEPARATORS = "\t;|,"
_NO_SEPARATOR = "\x1f"
_SEP_LINE = re.compile(rb'(?:\xef\xbb\xbf)?"?sep=([\t -!#-~])"?\s', re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?%?")
_FEW_ROWS, _MOST_ROWS = 8, 100


class Header(NamedTuple):
    """A table's separator and column names, and the line on which its records begin.

    `above` counts the non-blank lines before the header, and `has_rows` says whether the sample has
    any record.
    """

    separator: str
    columns: tuple[str, ...]
    first_line: int
    above: int
    has_rows: bool


class _Row(NamedTuple):
    """A row of the sample. `quoted` says whether its first cell is in quotes."""

    line: int
    cells: list[str]
    comment: bool
    quoted: bool


def find_header(sample: bytes, complete: bool, options: ReadOptions) -> Header | None:
    """Find the row and the separator that together name the most wanted columns.

    `complete` says that the sample is the whole file. Gives None if the sample has no rows.
    """
    declared = _SEP_LINE.match(sample)
    skip = max(options.skip_lines or 0, bool(declared))
    given = options.separator or (declared and declared[1].decode())
    separators = given or [mark for mark in _SEPARATORS if mark.encode() in sample] or ","
    wanted = wanted_names(options)
    # Nearly always the header is plainly the first row, so a few rows are tried before many.
    for most in (_FEW_ROWS, _MOST_ROWS):
        tables = {
            mark: _rows(sample, complete, mark, options.quote, skip, most) for mark in separators
        }
        # Each is a score, the row's index negated so that earlier rows win ties, and a separator.
        candidates = [
            (_header_score(rows, at, wanted, options.no_header), -at, mark)
            for mark, rows in tables.items()
            for at in range(len(rows) if options.skip_lines is None else min(1, len(rows)))
        ]
        if not candidates:
            return None
        score, before, separator = max(candidates, key=lambda candidate: candidate[:2])
        if before == 0 and score >= (2, True, True):
            break
    rows = tables[separator]
    header, below = rows[-before], [row for row in rows[1 - before :] if not row.comment]
    if options.no_header:
        columns = tuple(str(number + 1) for number in range(len(header.cells)))
        return Header(separator, columns, header.line, -before, True)
    if len(header.cells) == 1 and not given:
        separator = _NO_SEPARATOR
    if all(map(_NUMBER.fullmatch, header.cells[-2:])) and not _count_wanted(header, wanted):
        raise MissingColumn(
            "the first row holds numbers, not names; give --no-header and name the columns by "
            "number, from 1"
        )
    first_line = header.line + 1 + sum(cell.count("\n") for cell in header.cells)
    columns = _columns(header, [] if separator == _NO_SEPARATOR else below)
    return Header(separator, columns, first_line, -before, bool(below))


def _rows(
    sample: bytes, complete: bool, separator: str, quote: str | None, skip: int, most: int
) -> list[_Row]:
    """Up to `most` rows after line `skip`, leaving out the blank and the broken ones."""
    chunk = csv_framer("", separator, quote).feed(sample, complete)
    if chunk is None:
        return []
    chunk, rows = chunk.checked(), []
    for index in chunk.unbroken().tolist():
        if len(rows) == most:
            break
        if chunk.numbers[index] > skip:
            text = (double_quotes if quote == "backslash" else bytes)(chunk.record(index)).decode()
            if any(cells := split_cells(text, separator, quote)):
                line = int(chunk.numbers[index])
                rows.append(_Row(line, cells, is_comment(text), text.startswith('"')))
    return rows


def _count_wanted(row: _Row, wanted: set[str]) -> int:
    return len(wanted.intersection(map(name_key, row.cells)))


def _header_score(rows: list[_Row], at: int, wanted: set[str], no_header: bool) -> tuple[int, ...]:
    """How likely row `at` is to be the header, as a tuple of tests with the weightiest first."""
    row, width = rows[at], len(rows[at].cells)
    below = [len(other.cells) for other in rows[at + 1 : at + 6] if not other.comment]
    if no_header:
        # Anything may be data, so only lines that the separator does not cut are passed over.
        widths = [len(other.cells) for other in rows[:20]]
        return not row.comment, width > 1, -at, widths.count(width)
    above = rows[at - 1] if at else None
    follows_on = above and not above.comment and len(above.cells) == width and all(above.cells[1:])
    if follows_on and any(map(_NUMBER.fullmatch, row.cells)):
        return (-1,)  # A row of data, whatever words it holds.
    fits = not below or any(abs(other - width) <= 1 for other in below)
    filled = sum(map(bool, row.cells))
    return _count_wanted(row, wanted), not row.comment, fits and width > 1, filled > 1


def _columns(header: _Row, below: list[_Row]) -> tuple[str, ...]:
    """The column names, with an empty one for a column that the rows have and the header lacks."""
    names = [header.cells[0].removeprefix("# "), *header.cells[1:]]
    if below and all(len(row.cells) == len(names) + 1 for row in below):
        if not any(row.cells[-1] for row in below):
            return (*names, "")
        firsts = [row.cells[0] for row in below if row.quoted and row.cells[0].isdigit()]
        if len(firsts) == len(below) and firsts == sorted(set(firsts), key=lambda n: (len(n), n)):
            return ("", *names)  # R writes rising row numbers, in quotes, with no name.
    return tuple(names)
