"""A stretch of one file, and its tables."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, repeat, takewhile
from typing import IO

from ..formats import columnar, conversion, workbook
from ..formats.compression import Inflater
from ..formats.text.encodings import shorten_hole
from ..formats.text.reader import TextReader
from ..records.form import Form
from ..records.table import Table
from .listing import is_remote, open_file

BLOCK_BYTES = 8 << 20
_PACKED_BYTES = 1 << 20
_LONG_LINE = 1 << 12
_BYTES_A_CELL = 40


@dataclass(frozen=True)
class Stretch:
    """`start` and `stop` count bytes of text, or row groups of Parquet.

    The stretch has `size` bytes. Its first record is on line or row `line`, and the next stretch's
    on `next_line`, if there is one. `packing` is gzip, zstd, workbook, or a kind of `conversion`.
    """

    path: str
    form: Form
    size: int
    packing: str | None = None
    start: int = 0
    stop: int | None = None
    line: int = 1
    next_line: int | None = None

    def onwards(self) -> Stretch:
        """The rest of the file."""
        assert self.stop is not None and self.next_line is not None
        return replace(self, start=self.stop, stop=None, line=self.next_line, next_line=None)

    def tables(self, block: int = BLOCK_BYTES, first_block: int | None = None) -> Iterator[Table]:
        """Each of about `block` bytes of text, or of as many cells as that would hold."""
        sizes = chain([first_block or block], repeat(block))
        cells = max(1, (first_block or block) // _BYTES_A_CELL)
        with open_file(self.path, self.form.given.beam_flags) as file:
            if self.form.format == "parquet":
                yield from columnar.read_parquet(
                    file, self.form, self.start, self.stop, self.line, cells
                )
            elif self.form.format in columnar.KINDS:
                yield from columnar.read_batches(file, self.form, cells)
            elif self.packing == "workbook":
                ((_, text),) = workbook.sheets(file, self.form.options.sheet)
                yield from self._text_tables(io.BytesIO(text), sizes)
            else:
                yield from self._text_tables(file, sizes)

    def _text_tables(self, file: IO[bytes], sizes: Iterator[int]) -> Iterator[Table]:
        reader = TextReader(self.form, self.line)
        file.seek(position := self.start)
        if self.packing in (None, "workbook"):
            stop = math.inf if self.stop is None else self.stop
            texts = _plain(file, sizes, stop, cheap_seeks=not is_remote(self.path))
        elif self.packing in conversion.KINDS:
            lines = conversion.as_lines(self.packing, self.form.name, file)
            texts = takewhile(bool, map(lines.read, sizes))
        else:
            texts = inflated(file, Inflater(self.form.name, self.packing), sizes)
        for text in texts:
            for table in reader.feed(text):
                table.size, position = file.tell() - position, file.tell()
                yield table
        yield from reader.feed(b"", final=True)


def inflated(file: IO[bytes], inflater: Inflater, sizes: Iterator[int]) -> Iterator[bytes]:
    """The file's contents in blocks of those sizes."""
    size, gathered = next(sizes), bytearray()
    while packed := file.read(min(size, _PACKED_BYTES)):
        for data in inflater.feed(packed):
            gathered += data
            while len(gathered) >= size:
                yield bytes(gathered[:size])
                del gathered[:size]
                size = next(sizes)
    if gathered:
        yield bytes(gathered)
    inflater.finish()


def head_of(file: IO[bytes], inflater: Inflater, size: int) -> bytes:
    """The first `size` bytes of the file's contents, after any hole of NULs at its start."""
    file.seek(0)
    head = b""
    for block in inflated(file, inflater, repeat(size)):
        head = shorten_hole(head + block)
        if len(head) >= size or len(block) < size:
            break
    return head[:size]


def _plain(
    file: IO[bytes], sizes: Iterator[int], stop: float, cheap_seeks: bool
) -> Iterator[bytes]:
    """Blocks that mostly end with a line, which spares the framer two copies of each."""
    for size in sizes:
        start = file.tell()
        if cheap_seeks and size > _LONG_LINE:
            file.seek(start + size)
            size += file.read(_LONG_LINE).find(b"\n") + 1
            file.seek(start)
        if not (data := file.read(int(min(size, stop - start)))):
            return
        yield data
