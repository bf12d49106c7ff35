"""Converts a workbook's sheets to CSV, whose reader then deals with titles, blanks and times."""

from __future__ import annotations

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import reduce
from typing import IO, Any

from ...errors import UsageError
from ..fields.text import cell_text
from ..limits import MAX_SHEET_CELLS, MAX_WORKBOOK_BYTES
from ..records.names import matches

SEPARATOR = ","
_ZIP_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_READ_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError)
_LAST_CELL = re.compile(rb'<dimension ref="[A-Z0-9]+:([A-Z]+)([0-9]+)"')


def sheets(file: IO[bytes], wanted: str | None) -> Iterator[tuple[str, bytes]]:
    """The name and the CSV text of each sheet, or only of the `wanted` one."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_archive(file)
        book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if wanted is not None and not (names := matches((wanted,), names)[:1]):
            listed = ", ".join(book.sheet_names)
            raise UsageError(f"no sheet {wanted!r} (--sheet); the sheets are: {listed}")
        for name in names:
            yield name, _as_csv(book.get_sheet_by_name(name).to_python(skip_empty_area=False))
    except (CalamineError, *_READ_ERRORS) as error:
        raise UsageError(f"cannot read the workbook ({error}); save it anew, or as CSV") from None


def has_error_cells(file: IO[bytes]) -> bool:
    """Whether a cell holds an error such as `#DIV/0!`, which calamine reads as empty."""
    if not zipfile.is_zipfile(file):
        return False
    archive = zipfile.ZipFile(file)
    parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    return any(b' t="e"' in archive.read(name) for name in parts)


def _check_archive(file: IO[bytes]) -> None:
    """Refuse a zip archive that is no workbook, or that is past the limits."""
    if file.read(2) == b"PK":
        archive = zipfile.ZipFile(file)
        if _ZIP_PARTS.isdisjoint(archive.namelist()):
            raise UsageError("a zip archive cannot be read; unpack it and give the folder")
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
            limit = f"{MAX_WORKBOOK_BYTES >> 30} GiB"
            raise UsageError(f"the workbook unpacks to over the limit of {limit}; save it as CSV")
        for part in parts:
            if part.filename.startswith("xl/worksheets/"):
                _check_extent(archive.open(part).read(4096))
    file.seek(0)


def _check_extent(sheet_head: bytes) -> None:
    """Refuse a sheet of too many cells. One stray cell far away has all before it loaded."""
    if corner := _LAST_CELL.search(sheet_head):
        width = reduce(lambda number, letter: 26 * number + letter - ord("@"), corner[1], 0)
        if width * int(corner[2]) > MAX_SHEET_CELLS:
            raise UsageError(
                f"a sheet reaches to {(corner[1] + corner[2]).decode()}, past the limit of "
                f"{MAX_SHEET_CELLS:,} cells; clear the cells outside the table, or save it as CSV"
            )


def _as_csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=SEPARATOR)
    writer.writerows(map(cell_text, row) for row in rows)
    return text.getvalue().encode(errors="replace")
