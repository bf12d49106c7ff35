"""Reading messages that each hold one JSON record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..errors import UsageError
from .formats.text.chunk import Chunk
from .formats.text.encodings import Transcoder
from .formats.text.json_records import JsonParser
from .items.batch import Batch
from .items.from_rows import Assembler
from .options import ReadOptions
from .records.form import Form
from .records.roles import MissingColumn


class MessageDecoder:
    """A topic has no beginning to guess from, so each message is read on its own evidence.

    Nothing that a message holds makes `decode` raise.
    """

    def __init__(self, options: ReadOptions, need_time: bool = True) -> None:
        if options.item or options.records or options.no_header or options.input_format == "csv":
            raise UsageError(
                "a message holds one whole JSON record, so --item, --records, --no-header and "
                "--input-format csv do not apply; send an item's alternatives as lists or --dist"
            )
        self._form = Form("", "jsonl", options, need_time)
        self._parser = JsonParser(self._form.layout, lines=False)
        self._assembler = Assembler(self._form)
        self._introduced = False

    def decode(self, payloads: Sequence[bytes], place: Callable[[int], str]) -> Batch:
        """`place` names the message at a position in `payloads`."""
        if encoding := self._form.given.encoding:
            payloads = [Transcoder(encoding).feed(payload, final=True) for payload in payloads]
        chunk = Chunk.of(payloads, np.arange(len(payloads)), place).checked()
        batches = []
        for table in self._parser.parse(chunk):
            batches.append(batch := self._assembler.add(table))
            if batch.tally.used and not self._introduced:
                batch.notes[:0] = self._introduce(tuple(table.names))
        batch = Batch.concat(batches)
        batch.size = len(chunk.data) - len(chunk)
        return batch

    def _introduce(self, names: tuple[str, ...]) -> list[str]:
        try:
            line = replace(self._form, columns=names).layout.describe(names)
        except MissingColumn as error:
            line = f"warning: {error}"
        self._introduced = True
        return [line]
