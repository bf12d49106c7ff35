"""`TextReader`: from the bytes of a CSV or JSON file to its tables, finite or followed."""

from __future__ import annotations

from collections.abc import Iterator

from ...records.file_format import FileFormat
from ...records.table import RecordTable
from .chunk import Chunk
from .csv_records import CsvParser
from .documents import DocumentFramer
from .encodings import NUL_BYTES, Transcoder, is_utf8
from .json_records import JsonParser
from .lines import LineFramer, csv_framer

_UNDECODABLE = "warning: some bytes are not {}, and are read as U+FFFD (--encoding)"


def line_framer(fmt: FileFormat, line: int = 1) -> LineFramer:
    """The framer for a file of CSV or JSON Lines, starting on that line."""
    if fmt.format == "csv":
        return csv_framer(fmt.name, fmt.options.separator or ",", fmt.options.quote, line)
    return LineFramer(fmt.name, line)


def framer_for(fmt: FileFormat, line: int = 1) -> LineFramer | DocumentFramer:
    """The framer for a text file of any format. A document always starts on the first line."""
    if fmt.format != "json":
        return line_framer(fmt, line)
    return DocumentFramer(fmt.name, fmt.cut, [p for field in fmt.layout.fields for p in field])


class TextReader:
    """Decodes, frames and parses one file. The first byte fed must start a record, on `line`."""

    def __init__(self, fmt: FileFormat, line: int = 1) -> None:
        self._encoding = fmt.options.encoding
        self.transcoder = Transcoder(self._encoding)
        self.framer = framer_for(fmt, line)
        self._parser = CsvParser(fmt) if fmt.format == "csv" else JsonParser(fmt.layout)

    def feed(self, data: bytes, final: bool = False) -> Iterator[RecordTable]:
        """The tables of the records that these bytes complete. `final` ends the input."""
        starts_line = self.framer.pending[-1:] in (b"", b"\n", b"\r")
        text = self.transcoder.feed(data, final, starts_line)
        if (chunk := self.framer.feed(text, final)) is not None:
            for table in self.parse(chunk):
                if not is_utf8(self._encoding) and "\ufffd".encode() in chunk.data:
                    table.notes.append(_UNDECODABLE.format(self._encoding))
                if self.transcoder.skipped_nuls:
                    table.notes.append(NUL_BYTES)
                yield table

    def parse(self, chunk: Chunk) -> Iterator[RecordTable]:
        return self._parser.parse(chunk.checked())
