"""Parses CSV records, with any separator. Every cell stays text, so `007` and `NA` survive."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from .....sketches.kernels.arrays import Ints, Mask
from ....errors import ProbstreamError
from ....text import counted
from ...fields.text import NULL, pc, to_mask
from ...records.file_format import FileFormat
from ...records.names import name_key
from ...records.table import Faults, RecordTable
from .chunk import Chunk
from .lines import padding

_Parsed = tuple[Ints, dict[int, pa.Array]]
"""The indices of the records that could be parsed, and the wanted columns by position."""

_COMMENT = re.compile(r"#([#\s]|$)|```|sep=.$")
_TOTAL = re.compile(r"\W*(grand )?(totals?|sum)\W*", re.IGNORECASE)
_QUOTED = re.compile(rb'(?<!\\)"((?:[^"\\]++|\\.)*+)"', re.DOTALL)
_ESCAPES = re.compile(rb'\\([\\"])')
_SPACES = re.compile(rb'("[^"\n]*+")|(?m:^ ++| ++(?=\r?$))|( ) ++')
_LIKE_HEADER = (
    "warning: rows that equal the header are read as data, since its names are numbers; "
    "if files were joined, give them as separate inputs"
)
_JOINED_ROWS = (
    "a quoted cell holds what look like whole rows; give --quote none if quotes are plain text, "
    "or else --quote double"
)


def double_quotes(record: bytes) -> bytes:
    """Rewrite the backslash-escaped quotes in a record's cells as CSV's doubled quotes."""

    def respell(cell: re.Match[bytes]) -> bytes:
        return b'"%s"' % _ESCAPES.sub(lambda mark: b'""' if mark[1] == b'"' else mark[1], cell[1])

    return _QUOTED.sub(respell, record) if b"\\" in record else record


def squeeze_spaces(text: bytes) -> bytes:
    """Reduce each run of spaces outside quotes to one, for a table that is aligned with spaces."""
    return _SPACES.sub(rb"\1\2", text)


def split_cells(record: str, separator: str, quote: str | None = None) -> list[str]:
    """One record's cells, without their quotes and outer spaces."""
    if quote == "none" or '"' not in record:
        return [cell.strip() for cell in record.split(separator)]
    found = _cell_pattern(separator).findall(record + separator)
    return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in found]


def is_comment(record: str) -> bool:
    return bool(_COMMENT.match(record))


def is_total(cells: list[str]) -> bool:
    """Whether the row's first filled cell is a word such as `Total`."""
    return bool(_TOTAL.fullmatch(next(filter(None, cells), "")))


@cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    mark, pad = re.escape(separator), padding(separator)
    return re.compile(rf'(?:{pad}"((?:[^"]++|"")*+)"{pad}|([^{mark}]*+)){mark}')


class CsvParser:
    """Parses one file's chunks into tables: with Arrow where it can, and otherwise in Python.

    Blank rows, comments and repeats of the header are skipped, and do not count as records.
    """

    def __init__(self, fmt: FileFormat) -> None:
        self._fmt = fmt
        self._separator = fmt.options.separator or ","
        self._quote = fmt.options.quote
        self._columns = columns = list(fmt.columns or ())
        self._header = [] if fmt.options.no_header else [name_key(name) for name in columns if name]
        # pandas names the columns of a matrix 0 and 1, which may also be a row's probabilities.
        self._header_is_like_data = all(name in ("0", "1") for name in self._header)
        self._wanted = {f: columns.index(f[0]) for f in fmt.layout.fields if f[0] in columns}
        self._positions = sorted(set(self._wanted.values())) or [0]

    def parse(self, source: Chunk) -> Iterator[RecordTable]:
        chunk = self._normalized(source)
        first = int(chunk.numbers.searchsorted(self._fmt.first_line))
        broken = {
            index: reason
            for index, reason in chunk.broken.items()
            if index >= first and not is_comment(chunk.record(index)[:9].decode(errors="replace"))
        }
        records = chunk.unbroken()
        records = records[records >= first]
        parsed = self._parse_with_arrow(chunk, records, broken)
        records, cells = parsed or self._parse_with_python(chunk, records, broken)
        columns = {field: cells[position] for field, position in self._wanted.items()}
        table = RecordTable(source, records, columns, broken, notes=list(chunk.notes))
        yield table.filter(self._holds_data(chunk, records, cells, table.notes))

    def _normalized(self, chunk: Chunk) -> Chunk:
        """The chunk as standard CSV, if the file has backslash quotes or is aligned with spaces."""
        if self._quote == "backslash" and b"\\" in chunk.data:
            chunk = chunk.rewritten(double_quotes)
        if self._separator == " " and self._fmt.given.separator is None:
            padded = chunk.data.startswith(b" ") or re.search(rb"  | \r?\n|\n ", chunk.data)
            return chunk.rewritten(squeeze_spaces) if padded else chunk
        if self._separator == "\t" and self._quote is None and b'"' in chunk.data:
            return replace(chunk, broken=chunk.broken | self._joined_rows(chunk))
        return chunk

    def _joined_rows(self, chunk: Chunk) -> Faults:
        """Faults for records of tab-separated text in which a stray quote has joined whole rows.

        Such files are often written with no quoting, which their first lines may not show.
        """
        spans = np.diff(chunk.numbers, append=chunk.numbers[-1] + 2)
        tabs = len(self._columns) - 1
        return {
            index: _JOINED_ROWS
            for index in np.flatnonzero(spans > 1).tolist()
            if len(lines := chunk.record(index).split(b"\n")) > 1
            and all(line.count(b"\t") == tabs > 0 for line in lines)
        }

    def _parse_with_arrow(self, chunk: Chunk, records: Ints, broken: Faults) -> _Parsed | None:
        """Parse the records, or give None if Arrow might not read them as Python does."""
        if not (chunk.regular and len(records)):
            return None
        ragged_rows: list[int] = []

        def skip(row: Any) -> str:
            ragged_rows.append(row.number - 1)
            return "skip"

        text = chunk.text_of(records)
        wanted = list(map(str, self._positions))
        names = list(map(str, range(len(self._columns))))
        try:
            parsed = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(text) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._separator,
                    quote_char=self._quote != "none" and '"',
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=skip,
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowException:
            return None
        if len(parsed) + len(ragged_rows) != len(records):
            return None
        if any(self._cells(chunk, index, broken) for index in records[ragged_rows].tolist()):
            return None
        columns = (_trimmed(column.combine_chunks()) for column in parsed.columns)
        return np.delete(records, ragged_rows), dict(zip(self._positions, columns, strict=True))

    def _parse_with_python(self, chunk: Chunk, records: Ints, broken: Faults) -> _Parsed:
        """Parse any records, several times slower than Arrow does."""
        rows = {index: self._cells(chunk, index, broken) for index in records.tolist()}
        rows = {index: cells for index, cells in rows.items() if cells}
        columns = {
            position: pa.array([cells[position] or None for cells in rows.values()], pa.string())
            for position in self._positions
        }
        return np.array(list(rows), np.int64), columns

    def _cells(self, chunk: Chunk, index: int, broken: Faults) -> list[str] | None:
        """One record's cells. None for a line that is no record, or is added to `broken`."""
        text = chunk.record(index).decode()
        cells, width = split_cells(text, self._separator, self._quote), len(self._columns)
        if len(cells) >= width and not any(cells[width:]):
            return cells
        if len(cells) == width - 1 and not self._columns[-1]:
            return [*cells, ""]
        if any(cells) and not is_comment(text) and not self._is_header(chunk, index, cells):
            advice = f"; a cell that holds {self._separator!r} needs quotes" * (len(cells) > width)
            broken[index] = f"expected {counted(width, 'cell')}, found {len(cells)}{advice}"
        return None

    def _holds_data(
        self, chunk: Chunk, records: Ints, cells: dict[int, pa.Array], notes: list[str]
    ) -> Mask:
        """A mask of the parsed rows that are neither blank nor a repeat of the header."""
        # Only a row that is empty, or that begins with a column's name, is split again and checked.
        suspect = np.logical_and.reduce([to_mask(column.is_null()) for column in cells.values()])
        if self._header:
            names = pa.array([name.lower() for name in self._columns], pa.string())
            suspect |= to_mask(pc.is_in(pc.utf8_lower(cells[self._positions[0]]), names))
        keep = np.ones(len(records), bool)
        for row in np.flatnonzero(suspect).tolist():
            found = split_cells(chunk.record(records[row]).decode(), self._separator, self._quote)
            is_header = any(found) and self._is_header(chunk, records[row], found)
            if is_header and self._header_is_like_data:
                notes.append(_LIKE_HEADER)
            keep[row] = any(found) and (self._header_is_like_data or not is_header)
        return keep

    def _is_header(self, chunk: Chunk, index: int, cells: list[str]) -> bool:
        """Whether the cells repeat the header. Raises if they are a different header."""
        names = [name_key(cell) for cell in cells if cell]
        if not self._header or names == self._header:
            return bool(self._header)
        wanted = {name_key(self._columns[position]) for position in self._positions}
        if len(wanted) > 1 and wanted.issubset(names) and not any(map(str.isdigit, wanted)):
            raise ProbstreamError(
                f"{chunk.place(chunk.numbers[index])}: a second header with other columns, or in "
                "another order; give the files that were joined here as separate inputs"
            )
        return False


def _trimmed(column: pa.Array) -> pa.Array:
    """The cells without outer spaces, and with null for an empty one."""
    trimmed = pc.utf8_trim_whitespace(column)
    empty = pc.equal(pc.binary_length(trimmed), 0)
    return pc.if_else(empty, NULL, trimmed) if pc.any(empty).as_py() else trimmed
