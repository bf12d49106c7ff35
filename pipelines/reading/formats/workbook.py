"""Spreadsheets, as CSV: titles, blank rows and times are then dealt with in one place."""

from __future__ import annotations

import csv
import io
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from ...errors import UsageError
from ..cells.text import spell
from ..layout import matches
from ..limits import MAX_WORKBOOK_BYTES

SEPARATOR = ","
_ZIP_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def sheets(file: IO[bytes], wanted: str | None) -> Iterator[tuple[str, bytes]]:
    """The name and text of each sheet, or of the wanted one."""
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
    except (CalamineError, zipfile.BadZipFile) as error:
        raise UsageError(f"cannot read the workbook ({error}); save it anew, or as CSV") from None


def _check_archive(file: IO[bytes]) -> None:
    if file.read(2) == b"PK":
        parts = zipfile.ZipFile(file).infolist()
        if _ZIP_PARTS.isdisjoint(part.filename for part in parts):
            raise UsageError("a zip archive cannot be read; unpack it and give the folder")
        if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
            raise UsageError(
                f"the workbook unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 30} GiB; "
                "save it as CSV"
            )
    file.seek(0)


def _as_csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=SEPARATOR)
    writer.writerows(map(spell, row) for row in rows)
    return text.getvalue().encode(errors="replace")
