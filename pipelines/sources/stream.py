"""Decoding a text file or pipe as it grows, from bytes cut anywhere to batches of events."""

from __future__ import annotations

import base64
import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ..errors import ProbstreamError, UsageError
from ..job.read_options import ReadOptions
from ..results.record_counts import ABSENT_WORDS
from .files.like_files import FormatCache, FramedFile
from .files.listing import partition_of
from .files.ranges import BLOCK_BYTES
from .formats.compression import Decompressor, compression_of, may_become_compressed
from .formats.text.chunk import Chunk
from .formats.text.encodings import shorten_hole
from .formats.text.reader import TextReader
from .inference.json_format import LONG_SAMPLE
from .inference.notation import check_scale, infer_notation
from .inference.text_format import sniff
from .items.builder import ItemBuilder
from .items.read_result import ReadResult
from .limits import MAX_RECORD_BYTES
from .records.file_format import FileFormat
from .records.names import MissingColumn

STATE_VERSION = 1

_SAMPLE_BYTES = 1 << 14
_MAX_LINES_BEFORE_HEADER = 50


class StreamDecoder:
    """An incremental decoder for CSV, JSON Lines and JSON, plain or compressed.

    It holds back a half-written record or an unfinished `--item` until more comes. The format is
    inferred from what has come by the first whole record. To go on in another process, `resume`
    from `state()` and feed the input from `offset`.

    The decoders of one job's files may share `formats`, so that like files are inferred once.
    """

    def __init__(
        self,
        name: str,
        options: ReadOptions,
        need_time: bool = True,
        formats: FormatCache | None = None,
    ) -> None:
        self._formats = formats
        self._initial_format = FileFormat(
            name, "", options, need_time, partition=partition_of(name)
        )
        self._bytes_fed = 0
        self._inflater: Decompressor | None = None
        self._compressed = False
        self._text_bytes = 0
        self._text_to_skip = 0
        self._head = bytearray()  # What has been fed while the format is not yet known.
        self._fmt: FileFormat | None = None
        self._warned_of_columns = False

    @property
    def offset(self) -> int:
        """The bytes that need not be fed again. Compressed input can only be inflated anew."""
        return 0 if self._compressed or self._fmt is None else self._bytes_fed

    @property
    def holds_back(self) -> bool:
        """Whether a record or `--item` is held back, which `finish` would give."""
        if self._fmt is None:
            return bool(self._head)
        return bool(self._reader.framer.pending.strip() or len(self._builder.held))

    def feed(self, data: bytes) -> ReadResult | None:
        """Decode the next bytes. None if they complete no record and call for no note."""
        self._bytes_fed += len(data)
        if self._inflater is None:
            self._head += data
            if may_become_compressed(data := bytes(self._head)):
                return None
            self._head.clear()
            self._compressed = bool(compression := compression_of(data))
            self._inflater = Decompressor(self._initial_format.name, compression)
        return _concat_or_none([self._decode(text) for text in self._inflate(self._inflater, data)])

    def frame(self, data: bytes) -> tuple[FramedFile, list[str]] | None:
        """In place of a first `feed`: cut a small file into records, for the caller to decode.

        The notes on its format come with them. None unless the format is known from a like
        file, and no `--item` or `--frame` would be held back.
        """
        known = self._formats and self._formats.recall(self._initial_format.name, data, final=False)
        if not (known and (fmt := known.fmt) and known.family):
            return None
        if fmt.layout.item or fmt.layout.frame:
            return None
        self._begin(fmt)
        self._inflater = Decompressor(fmt.name, None)
        self._bytes_fed = self._text_bytes = len(data)
        notes = [f"{fmt.name}: {note}" for note in known.report]
        return FramedFile(fmt, known.family, self._reader.framer.feed(data)), notes

    def finish(self) -> ReadResult | None:
        """Give what was held back, as at the end of a file. More may still be fed afterwards."""
        batches = [self._decode(b"", final=True)]
        if self._fmt is not None and len(self._builder.held):
            batches.append(self._builder.finish())
        if self._inflater and self._inflater.unfinished:
            batches[0].notes.append(
                f"{self._initial_format.name}: warning: the compressed data is cut short"
            )
        return _concat_or_none(batches)

    def state(self) -> dict[str, Any]:
        """The decoder as JSON data. Stored positions pin these keys."""
        if (fmt := self._fmt) is None:
            return {"version": STATE_VERSION, "need_time": self._initial_format.need_time}
        undecoded, flags = self._reader.transcoder.state()
        return {
            "version": STATE_VERSION,
            "offset": self.offset,
            "inflated": max(self._text_bytes, self._text_to_skip) if self._compressed else None,
            "need_time": fmt.need_time,
            "format": fmt.format,
            "columns": fmt.columns and list(fmt.columns),
            "guesses": fmt.guesses,
            "first_line": fmt.first_line,
            "cut": fmt.cut,
            "undecoded": [_to_base64(undecoded), flags],
            "framer": self._reader.framer.state(),
            "pending": _to_base64(self._reader.framer.pending),
            "held": [list(origin) for origin in self._builder.held],
        }

    @classmethod
    def resume(cls, name: str, options: ReadOptions, state: dict[str, Any]) -> StreamDecoder:
        if state.get("version") != STATE_VERSION:
            raise ProbstreamError(
                f"the saved position in {name} has version {state.get('version')} and this release "
                f"reads version {STATE_VERSION}; resume with the release that saved it"
            )
        decoder = cls(name, options, state["need_time"])
        if "format" in state:
            decoder._restore(state if "cut" in state else _upgrade_document_state(state, options))
        return decoder

    def _restore(self, state: dict[str, Any]) -> None:
        """Take up the saved format, the half-read record and the records of an open `--item`."""
        columns = state["columns"] and tuple(state["columns"])
        # What the user now says outranks a guess, except that bytes are half decoded already.
        guesses = {
            name: guess
            for name, guess in state["guesses"].items()
            if name == "encoding" or getattr(self._initial_format.given, name) is None
        }
        self._begin(
            replace(
                self._initial_format,
                format=state["format"],
                columns=columns,
                guesses=guesses,
                first_line=state["first_line"],
                cut=state["cut"],
            )
        )
        self._bytes_fed = state["offset"]
        if state["inflated"] is None:
            self._inflater = Decompressor(self._initial_format.name, None)
        else:
            self._compressed, self._text_to_skip = True, state["inflated"]
        undecoded, flags = state["undecoded"]
        self._reader.transcoder.restore(base64.b64decode(undecoded), flags)
        self._reader.framer.restore(state["framer"])
        self._reader.framer.pending = bytearray(base64.b64decode(state["pending"]))
        if state["held"]:
            self._restore_open_item(state["held"])

    def _restore_open_item(self, records: list[list[Any]]) -> None:
        """Parse again the records of an unfinished `--item`, each a number, a place and a text."""
        numbers, places, texts = zip(*records, strict=True)
        # The elements of one record share its number, and each now needs its own.
        steps = np.arange(len(numbers))
        numbers = np.maximum.accumulate(np.array(numbers) - steps) + steps
        place = dict(zip(numbers.tolist(), places, strict=True)).__getitem__
        held = Chunk.of([text.encode() for text in texts], numbers, place)
        for table in self._reader.parse(replace(held, regular=False)):
            self._builder.restore(table)

    def _inflate(self, inflater: Decompressor, data: bytes) -> Iterator[bytes]:
        """The decompressed text, in blocks, without what was read before the decoder resumed."""
        gathered = bytearray()
        for text in inflater.feed(data):
            gathered += text[max(0, self._text_to_skip - self._text_bytes) :]
            self._text_bytes += len(text)
            while len(gathered) >= BLOCK_BYTES:
                yield bytes(gathered[:BLOCK_BYTES])
                del gathered[:BLOCK_BYTES]
        yield bytes(gathered)

    def _decode(self, data: bytes, final: bool = False) -> ReadResult:
        """Decode a block of text. Until the format is known, the text only gathers in `_head`."""
        notes, size = [], len(data)
        if self._fmt is None:
            self._head += data
            if self._head.startswith(b"\0"):  # A log that was truncated under its writer.
                self._head = bytearray(shorten_hole(bytes(self._head)))
            if (fmt := self._sniff(final, notes)) is not None:
                self._begin(fmt)
                notes, data, self._head = fmt.report(), bytes(self._head), bytearray()
        tables = self._reader.feed(data, final) if self._fmt else ()
        batches = [self._builder.add(table) for table in tables]
        batch = ReadResult.concat(batches or [ReadResult.empty(self._initial_format.need_time)])
        notes += [f"warning: {ABSENT_WORDS}"] * (batch.counts.dropped > 0)
        batch.notes = [f"{self._initial_format.name}: {note}" for note in notes + batch.notes]
        batch.size = size
        return batch

    def _begin(self, fmt: FileFormat) -> None:
        self._fmt = fmt
        self._reader = TextReader(fmt)
        self._builder = ItemBuilder(fmt, growing=True)

    def _sniff(self, final: bool, notes: list[str]) -> FileFormat | None:
        """Infer the format from `_head`. None until that holds a record to infer it from."""
        head = bytes(self._head)
        final = final or len(head) > MAX_RECORD_BYTES
        try:
            if self._formats is None:
                return self._infer(head, final)
            singly = partial(self._infer, head, final)
            return self._formats.infer(self._initial_format.name, head, singly, final).fmt
        except UsageError as error:
            # Titles and broken records may come first, so the columns may be yet to come.
            may_wait = not final and head.count(b"\n") <= _MAX_LINES_BEFORE_HEADER
            if not (may_wait and isinstance(error, MissingColumn)):
                raise UsageError(f"{self._initial_format.name}: {error}") from None
            if not self._warned_of_columns:
                notes.append(f"warning: so far, {error}")
            self._warned_of_columns = True
            return None

    def _infer(self, head: bytes, final: bool) -> FileFormat | None:
        """The format and notation of the text, or None if it holds no record yet."""
        if (fmt := self._sniff_sample(head, final)) is None:
            return None
        reader = TextReader(fmt)
        parts = ((head[:_SAMPLE_BYTES], False), (head[_SAMPLE_BYTES:], final))
        tables = (table for part in parts for table in reader.feed(*part))
        first = next((table for table in tables if len(table) or table.broken), None)
        if first is None:
            return fmt if len(head) >= LONG_SAMPLE else None
        fmt = check_scale(fmt, first, by_name=True)
        return infer_notation(fmt, chain([first], tables), growing=True)

    def _sniff_sample(self, head: bytes, final: bool) -> FileFormat | None:
        """Infer the format from a short sample, or from the whole head if that is not enough."""
        if len(head) > _SAMPLE_BYTES:
            with contextlib.suppress(MissingColumn):
                if fmt := sniff(self._initial_format, head[:_SAMPLE_BYTES], complete=False):
                    return fmt
        return sniff(self._initial_format, head, final)


def _upgrade_document_state(state: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    """Upgrade a state of release 0.1, which named the fields of a document from its records."""
    path = options.records or state["guesses"].get("records")
    if state["format"] != "json" or path in (None, "."):
        return state | {"cut": None}
    columns = state["columns"] and [path, *(f"{path}.{name}" for name in state["columns"])]
    held = [[*place, f"{{{json.dumps(path)}: {text}}}"] for *place, text in state["held"]]
    return state | {"cut": path, "columns": columns, "held": held}


def _concat_or_none(batches: list[ReadResult]) -> ReadResult | None:
    batch = ReadResult.concat(batches) if batches else None
    return batch if batch and (batch.counts.read or batch.notes) else None


def _to_base64(data: bytes | bytearray) -> str:
    return base64.b64encode(data).decode()
