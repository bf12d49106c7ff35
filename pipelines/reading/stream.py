"""Reading a file or pipe as it grows."""

from __future__ import annotations

import base64
import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ..errors import ProbstreamError, UsageError
from ..results.tally import ABSENT_WORDS
from .files.listing import partition_of
from .files.stretch import BLOCK_BYTES
from .formats.compression import Inflater, compression_of, may_become_compressed
from .formats.text.chunk import Chunk
from .formats.text.encodings import shorten_hole
from .formats.text.reader import TextReader
from .guessing.json_form import LONG_SAMPLE
from .guessing.notation import check_scale, settle
from .guessing.text_form import sniff
from .items.batch import Batch
from .items.from_rows import Assembler
from .limits import MAX_RECORD_BYTES
from .options import ReadOptions
from .records.form import Form
from .records.names import MissingColumn

STATE_VERSION = 1

_SAMPLE_BYTES = 1 << 14
_PATIENCE_LINES = 50


class StreamDecoder:
    """Holds back a half-written record or an unfinished `--item` until more comes.

    Guesses are made from what has come by the first whole record. To go on in another process,
    `resume` from `state()` and feed the input from `offset`.
    """

    def __init__(self, name: str, options: ReadOptions, need_time: bool = True) -> None:
        self._blank = Form(name, "", options, need_time, partition=partition_of(name))
        self._fed = 0
        self._inflater: Inflater | None = None
        self._compressed = False
        self._inflated = 0
        self._to_skip = 0
        self._head = bytearray()
        self._form: Form | None = None
        self._warned = False

    @property
    def offset(self) -> int:
        """The bytes that need not be fed again. Compressed input can only be inflated anew."""
        return 0 if self._compressed or self._form is None else self._fed

    @property
    def holding(self) -> bool:
        """Whether `finish` might give more."""
        if self._form is None:
            return bool(self._head)
        return bool(self._reader.framer.pending.strip() or len(self._assembler.held))

    def feed(self, data: bytes) -> Batch | None:
        self._fed += len(data)
        if self._inflater is None:
            self._head += data
            if may_become_compressed(data := bytes(self._head)):
                return None
            self._head.clear()
            self._compressed = bool(compression := compression_of(data))
            self._inflater = Inflater(self._blank.name, compression)
        return _joined(
            [b for text in self._inflate(self._inflater, data) for b in self._read(text)]
        )

    def finish(self) -> Batch | None:
        """Give what was held back, as at the end of a file. More may still be fed afterwards."""
        batches = list(self._read(b"", final=True))
        if self._form is not None and len(self._assembler.held):
            batches.append(self._assembler.finish())
        if self._inflater and self._inflater.unfinished:
            batches[0].notes.append(
                f"{self._blank.name}: warning: the compressed data is cut short"
            )
        return _joined(batches)

    def state(self) -> dict[str, Any]:
        if (form := self._form) is None:
            return {"version": STATE_VERSION, "need_time": self._blank.need_time}
        undecoded, flags = self._reader.transcoder.state()
        return {
            "version": STATE_VERSION,
            "offset": self.offset,
            "inflated": max(self._inflated, self._to_skip) if self._compressed else None,
            "need_time": form.need_time,
            "format": form.format,
            "columns": form.columns and list(form.columns),
            "guesses": form.guesses,
            "first_line": form.first_line,
            "cut": form.cut,
            "undecoded": [_pack(undecoded), flags],
            "framer": self._reader.framer.state(),
            "pending": _pack(self._reader.framer.pending),
            "held": [list(origin) for origin in self._assembler.held],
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
            decoder._restore(state if "cut" in state else _with_cut(state, options))
        return decoder

    def _restore(self, state: dict[str, Any]) -> None:
        columns = state["columns"] and tuple(state["columns"])
        # What the user now says outranks a guess, except that bytes are half decoded already.
        guesses = {
            name: guess
            for name, guess in state["guesses"].items()
            if name == "encoding" or getattr(self._blank.given, name) is None
        }
        self._begin(
            replace(
                self._blank,
                format=state["format"],
                columns=columns,
                guesses=guesses,
                first_line=state["first_line"],
                cut=state["cut"],
            )
        )
        self._fed = state["offset"]
        if state["inflated"] is None:
            self._inflater = Inflater(self._blank.name, None)
        else:
            self._compressed, self._to_skip = True, state["inflated"]
        undecoded, flags = state["undecoded"]
        self._reader.transcoder.restore(base64.b64decode(undecoded), flags)
        self._reader.framer.restore(state["framer"])
        self._reader.framer.pending = bytearray(base64.b64decode(state["pending"]))
        if state["held"]:
            numbers, places, texts = zip(*state["held"], strict=True)
            # The elements of one record share its number, and each now needs its own.
            steps = np.arange(len(numbers))
            numbers = np.maximum.accumulate(np.array(numbers) - steps) + steps
            place = dict(zip(numbers.tolist(), places, strict=True)).__getitem__
            held = Chunk.of([text.encode() for text in texts], numbers, place)
            for table in self._reader.parse(replace(held, regular=False)):
                self._assembler.add(table)

    def _inflate(self, inflater: Inflater, data: bytes) -> Iterator[bytes]:
        """In blocks, less what was read before a resumption."""
        gathered = bytearray()
        for text in inflater.feed(data):
            gathered += text[max(0, self._to_skip - self._inflated) :]
            self._inflated += len(text)
            while len(gathered) >= BLOCK_BYTES:
                yield bytes(gathered[:BLOCK_BYTES])
                del gathered[:BLOCK_BYTES]
        yield bytes(gathered)

    def _read(self, data: bytes, final: bool = False) -> Iterator[Batch]:
        notes, size = [], len(data)
        if self._form is None:
            self._head += data
            if self._head.startswith(b"\0"):
                self._head = bytearray(shorten_hole(bytes(self._head)))
            if (form := self._sniff(final, notes)) is not None:
                self._begin(form)
                notes, data, self._head = form.report(), bytes(self._head), bytearray()
        tables = self._reader.feed(data, final) if self._form else ()
        batches = [self._assembler.add(table) for table in tables]
        batch = Batch.concat(batches or [Batch.empty(self._blank.need_time)])
        notes += [f"warning: {ABSENT_WORDS}"] * (batch.tally.dropped > 0)
        batch.notes = [f"{self._blank.name}: {note}" for note in notes + batch.notes]
        batch.size = size
        yield batch

    def _begin(self, form: Form) -> None:
        self._form = form
        self._reader = TextReader(form)
        self._assembler = Assembler(form)

    def _sniff(self, final: bool, notes: list[str]) -> Form | None:
        """None until there is a record to guess from."""
        head = bytes(self._head)
        final = final or len(head) > MAX_RECORD_BYTES
        try:
            if (form := self._sniff_sample(head, final)) is None:
                return None
            reader = TextReader(form)
            parts = ((head[:_SAMPLE_BYTES], False), (head[_SAMPLE_BYTES:], final))
            tables = (table for part in parts for table in reader.feed(*part))
            first = next((table for table in tables if len(table) or table.broken), None)
            if first is None:
                return form if len(head) >= LONG_SAMPLE else None
            form = check_scale(form, first, by_name=True)
            return settle(form, chain([first], tables))
        except UsageError as error:
            # Titles and broken records may come first, so the columns may be yet to come.
            patient = not final and head.count(b"\n") <= _PATIENCE_LINES
            if not (patient and isinstance(error, MissingColumn)):
                raise UsageError(f"{self._blank.name}: {error}") from None
            if not self._warned:
                notes.append(f"warning: so far, {error}")
            self._warned = True
            return None

    def _sniff_sample(self, head: bytes, final: bool) -> Form | None:
        if len(head) > _SAMPLE_BYTES:
            with contextlib.suppress(MissingColumn):
                if form := sniff(self._blank, head[:_SAMPLE_BYTES], complete=False):
                    return form
        return sniff(self._blank, head, final)


def _with_cut(state: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    """Release 0.1 cut a document at its records, and named their fields from there."""
    path = options.records or state["guesses"].get("records")
    if state["format"] != "json" or path in (None, "."):
        return state | {"cut": None}
    columns = state["columns"] and [path, *(f"{path}.{name}" for name in state["columns"])]
    held = [[*place, f"{{{json.dumps(path)}: {text}}}"] for *place, text in state["held"]]
    return state | {"cut": path, "columns": columns, "held": held}


def _joined(batches: list[Batch]) -> Batch | None:
    batch = Batch.concat(batches) if batches else None
    return batch if batch and (batch.tally.read or batch.notes) else None


def _pack(data: bytes | bytearray) -> str:
    return base64.b64encode(data).decode()
