"""Reads a range of one file as tables, in whichever format the file has."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, repeat
from typing import IO

from ..formats import columnar, conversion, workbook
from ..formats.compression import Decompressor
from ..formats.text.encodings import shorten_hole
from ..formats.text.reader import TextReader
from ..records.file_format import FileFormat
from ..records.table import RecordTable
from .listing import is_remote, open_file

BLOCK_BYTES = 8 << 20
_LINE_END_LOOKAHEAD = 1 << 12
_BYTES_PER_CELL = 40


@dataclass(frozen=True)
class FileRange:
    """A range of one file, from `start` to `stop`, in bytes of text or in Parquet row groups.

    `stop` is None at the file's end. `size` is the range's share of the file's bytes. Its first
    record is on line or row `line`, and the next range's on `next_line`.

    `packing` says what must be undone to get text: gzip, zstd, workbook, or one of
    `conversion.KINDS`. Such a file is always one range.

    `family` describes a small text file's format. Files that share it can be decoded as one table.
    """

    path: str
    fmt: FileFormat
    size: int
    packing: str | None = None
    start: int = 0
    stop: int | None = None
    line: int = 1
    next_line: int | None = None
    family: str | None = None

    def remainder(self) -> FileRange:
        """The range from the end of this one to the end of the file."""
        assert self.stop is not None and self.next_line is not None
        return replace(self, start=self.stop, stop=None, line=self.next_line, next_line=None)

    def tables(
        self, block: int = BLOCK_BYTES, first_block: int | None = None
    ) -> Iterator[RecordTable]:
        """Read the range, in tables of about `block` bytes of text, or the like in values.

        `first_block` makes the first table smaller, for a caller that may need no more.
        """
        sizes = chain([first_block or block], repeat(block))
        cells = max(1, (first_block or block) // _BYTES_PER_CELL)
        with open_file(self.path, self.fmt.given.beam_flags) as file:
            if self.fmt.format == "parquet":
                yield from columnar.read_parquet(
                    file, self.fmt, self.start, self.stop, self.line, cells
                )
            elif self.fmt.format in columnar.KINDS:
                yield from columnar.read_batches(file, self.fmt, cells)
            elif self.packing == "workbook":
                ((_, text),) = workbook.sheets(file, self.fmt.options.sheet)
                yield from self._text_tables(io.BytesIO(text), sizes)
            else:
                yield from self._text_tables(file, sizes)

    def _text_tables(self, file: IO[bytes], sizes: Iterator[int]) -> Iterator[RecordTable]:
        reader = TextReader(self.fmt, self.line)
        position = file.seek(self.start)
        if self.packing in (None, "workbook"):
            stop = math.inf if self.stop is None else self.stop
            texts = _plain_blocks(file, sizes, stop, cheap_seeks=not is_remote(self.path))
        elif self.packing in conversion.KINDS:
            texts = conversion.blocks(self.packing, self.fmt.name, file, sizes)
        else:
            texts = Decompressor(self.fmt.name, self.packing).blocks(file, sizes)
        for text in texts:
            for table in reader.feed(text):
                table.size, position = file.tell() - position, file.tell()
                yield table
        yield from reader.feed(b"", final=True)


def head_of(file: IO[bytes], decompressor: Decompressor, size: int) -> bytes:
    """The first `size` bytes of the file's contents, with a leading run of NULs cut short."""
    head = b""
    for block in decompressor.blocks(file, repeat(size)):
        head = shorten_hole(head + block)
        if len(head) >= size or len(block) < size:
            break
    return head[:size]


def _plain_blocks(
    file: IO[bytes], sizes: Iterator[int], stop: float, cheap_seeks: bool
) -> Iterator[bytes]:
    """Read up to the offset `stop`, in blocks of about those sizes.

    Where seeking is cheap a block is extended to a line's end, which spares the framer two copies.
    """
    for size in sizes:
        start = file.tell()
        if cheap_seeks and size > _LINE_END_LOOKAHEAD:
            file.seek(start + size)
            size += file.read(_LINE_END_LOOKAHEAD).find(b"\n") + 1
            file.seek(start)
        if not (data := file.read(int(min(size, stop - start)))):
            return
        yield data
