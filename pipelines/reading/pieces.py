"""A stretch of one file, and its tables."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

from .files import open_file
from .form import Form
from .formats import columnar, workbook
from .formats.compression import Inflater
from .formats.text import TextReader
from .table import Table

BLOCK_BYTES = 8 << 20
_BYTES_A_ROW = BLOCK_BYTES // columnar.BATCH_ROWS


@dataclass(frozen=True)
class Piece:
    """`start` and `stop` count bytes of text, or row groups of Parquet.

    The piece has `size` bytes. Its first record is on line or row `line`, and the next piece's
    on `next_line`, if there is one. `packing` is gzip, zstd or workbook.
    """

    path: str
    form: Form
    size: int
    packing: str | None = None
    start: int = 0
    stop: int | None = None
    line: int = 1
    next_line: int | None = None

    def onwards(self) -> Piece:
        """The rest of the file."""
        assert self.stop is not None and self.next_line is not None
        return replace(self, start=self.stop, stop=None, line=self.next_line, next_line=None)

    def tables(self, block: int = BLOCK_BYTES, first_block: int | None = None) -> Iterator[Table]:
        """Each of about `block` bytes of text, or of as many rows as that would hold."""
        rows = max(1, block // _BYTES_A_ROW)
        with open_file(self.path) as file:
            if self.form.format == "parquet":
                yield from columnar.read_parquet(
                    file, self.form, self.start, self.stop, self.line, rows
                )
            elif self.form.format == "arrow":
                yield from columnar.read_arrow(file, self.form, rows)
            elif self.packing == "workbook":
                ((_, text),) = workbook.sheets(file, self.form.options.sheet)
                yield from self._text_tables(io.BytesIO(text), None, block, first_block)
            else:
                yield from self._text_tables(file, self.packing, block, first_block)

    def _text_tables(
        self, file: IO[bytes], compression: str | None, block: int, first_block: int | None
    ) -> Iterator[Table]:
        reader = TextReader(self.form, self.line)
        file.seek(position := self.start)
        limit = math.inf if self.stop is None else self.stop - self.start
        for data in blocks(file, Inflater(self.form.name, compression), block, first_block, limit):
            for table in reader.feed(data):
                table.size, position = file.tell() - position, file.tell()
                yield table
        yield from reader.feed(b"", final=True)


def blocks(
    file: IO[bytes],
    inflater: Inflater,
    size: int,
    first: int | None = None,
    limit: float = math.inf,
) -> Iterator[bytes]:
    """Up to `limit` bytes of the file, inflated, in blocks of at most `size`."""
    wanted, gathered = first or size, bytearray()
    while limit and (raw := file.read(int(min(wanted, limit)))):
        limit -= len(raw)
        for data in inflater.feed(raw):
            if data is raw:
                yield data
                wanted = size
                continue
            gathered += data
            while len(gathered) >= wanted:
                yield bytes(gathered[:wanted])
                del gathered[:wanted]
                wanted = size
    if gathered:
        yield bytes(gathered)
    inflater.finish()
