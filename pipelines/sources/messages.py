"""Reads messages, such as Kafka's. Each holds a JSON record, an array of them, or JSON Lines."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import orjson

from ...sketches.kernels.arrays import Ints
from ..errors import ProbstreamError, UsageError
from ..job.read_options import ReadOptions
from ..results.record_counts import ABSENT_WORDS
from .formats.text.chunk import Chunk
from .formats.text.documents import DocumentFramer
from .formats.text.encodings import Transcoder
from .formats.text.json_records import JsonParser
from .inference.field_samples import json_values
from .inference.notation import pairing_warning
from .inference.offers import try_readings
from .items.builder import ItemBuilder
from .items.read_result import ReadResult
from .limits import MAX_RECORD_BYTES
from .records.file_format import BY_NAME, FileFormat
from .records.names import FILE, MESSAGE_KEY, MESSAGE_TIME, SchemaMismatch, within
from .records.table import Faults

Metadata = Mapping[str, Sequence[bytes | None]]
"""Fields of the messages themselves: under each name, every message's value as JSON."""

# The start of a message that holds an array of records, or more than one line of them.
_SEVERAL = re.compile(rb"(?:\xef\xbb\xbf)?\s*+(?:\[\s*+[\[\]{]|\{.*\n\s*+\S)")
# Confluent's wire format: a zero byte, a schema id of four bytes, and the body.
_SCHEMA_ID = re.compile(rb"\0(\0...).", re.DOTALL)
# An object's opening brace. The group matches if the object is empty.
_OPENING = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\{(?=\s*+(\})?)")
_SAMPLE_BYTES = 1 << 18
_FRAMED = "the message is in Confluent's framing, with schema id {}; give --schema-registry URL"


class MessageDecoder:
    """Decodes batches of messages into events, rejects and counts.

    A topic has no first lines to infer a format from, so each message is read by the fields that it
    has. No content makes `decode` raise. `wanted` names the metadata fields (`@timestamp`, `@key`)
    that the flags ask for. With `advise`, other flags are suggested if every message is rejected.
    """

    def __init__(self, options: ReadOptions, need_time: bool = True, advise: bool = True) -> None:
        self._fmt = FileFormat("", "jsonl", options, need_time)
        layout = self._fmt.layout
        if options.no_header or options.input_format == "csv":
            raise UsageError(
                "a message holds JSON, so --no-header and --input-format csv do not apply"
            )
        if options.item and not layout.records:
            raise UsageError(
                "an item cannot span messages, so --item needs --records; or send an item's "
                "alternatives as lists or --dist"
            )
        if BY_NAME in layout.records.split("."):
            raise UsageError("records keyed by name are read only from files; send them as a list")
        if (FILE,) in layout.fields:
            raise UsageError(
                f"a message comes from no file, so it has no {FILE}; it has {MESSAGE_KEY}"
            )
        paths = [path for field in layout.fields for path in field]
        self.wanted = [
            name for name in (MESSAGE_TIME, MESSAGE_KEY) if any(within(p, name) for p in paths)
        ]
        self._parser = JsonParser(layout, lines=False)
        self._builder = ItemBuilder(self._fmt)
        self._described, self._may_advise = False, advise

    def decode(
        self,
        payloads: Sequence[bytes],
        place: Callable[[int], str],
        metadata: Metadata | None = None,
        broken: Faults | None = None,
        numbers: Ints | None = None,
    ) -> ReadResult:
        """Decode the payloads. `place` names the message with a number, for its reject.

        `metadata` has the `wanted` fields. The messages in `broken` are rejected unread.
        `numbers` are the messages' own, which a replay repeats; by default, their indices.
        """
        if encoding := self._fmt.given.encoding:
            payloads = [
                Transcoder(encoding).feed(p, final=True, starts_line=False) for p in payloads
            ]
        messages = Chunk.of(payloads, np.arange(len(payloads)), place)
        records = _with_metadata(_split_records(messages, broken or {}), metadata or {})
        if numbers is not None:
            records = replace(records, numbers=numbers[records.numbers])
        batches, names = [], ()
        for table in self._parser.parse(records.checked()):
            batches.append(self._builder.add(table))
            if not self._described and (warning := pairing_warning(self._fmt, table)):
                batches[-1].notes.append(warning)
            names = tuple(table.names) if batches[-1].counts.used or not names else names
        if len(self._builder.held):
            batches.append(self._builder.finish())
        batch = ReadResult.concat(batches)
        # A filter that names no real column drops every record, so its columns are checked too.
        judged = batch.counts.used or (self._fmt.given.filter and batch.counts.filtered)
        if not self._described and (judged or (names and not batch.counts.read)):
            batch.notes[:0] = self._describe_columns(names, bool(judged))
        batch.notes += [f"warning: {ABSENT_WORDS}"] * (batch.counts.dropped > 0)
        batch.size = len(messages.data) - len(messages)
        if batch.counts.all_rejected and self._may_advise and not self._described:
            self._may_advise = False
            batch.notes += self._advice(payloads, metadata or {})
        return batch

    def _advice(self, payloads: Sequence[bytes], metadata: Metadata) -> list[str]:
        """Notes that suggest other flags, which were tried on a sample of the rejected messages."""
        options, timed = self._fmt.given, self._fmt.need_time
        sizes = np.cumsum([len(payload) + 1 for payload in payloads])
        sample = payloads[: int(sizes.searchsorted(_SAMPLE_BYTES)) + 1]

        def trial(other: ReadOptions) -> ReadResult:
            return MessageDecoder(other, timed, advise=False).decode(sample, str, metadata)

        with contextlib.suppress(RecursionError):
            records = list(json_values(b"\n".join(sample)[:_SAMPLE_BYTES].decode(errors="replace")))
            return try_readings(options, options, records, timed, trial).warnings
        return []

    def _describe_columns(self, names: tuple[str, ...], used: bool) -> list[str]:
        """A note on the columns used or, until a record is used, on a missing `--records` list."""
        if not used:
            path = self._fmt.layout.records
            found = any(within(name, path.partition(".")[0]) for name in names)
            return [] if found else [f"warning: some messages have no list at {path!r} (--records)"]
        self._described = True
        try:
            layout = replace(self._fmt, columns=names).layout
            return [
                layout.describe(names),
                *layout.default_warnings(names),
                *layout.track_notes(names),
            ]
        except SchemaMismatch as error:
            return [f"warning: {error}"]


def _split_records(messages: Chunk, unread: Faults) -> Chunk:
    """Split the messages into records, each numbered as its message is.

    Nearly always a message is one record. Those in `unread` stay whole, and are marked as broken.
    """
    firsts = np.frombuffer(messages.data, np.uint8)[messages.starts]
    if (firsts == ord("{")).all() and messages.data.count(b"\n") == len(messages):
        return replace(messages, broken=unread)
    records, numbers, broken, notes = [], [], {}, {}
    for number, payload in enumerate(messages.records()):
        found = [payload]
        if number in unread:
            broken[len(records)] = unread[number]
        elif framed := _SCHEMA_ID.match(payload):
            broken[len(records)] = _FRAMED.format(int.from_bytes(framed[1]))
        elif len(payload) <= MAX_RECORD_BYTES and _SEVERAL.match(payload):
            with contextlib.suppress(ProbstreamError):  # It is then rejected whole.
                chunk = DocumentFramer("", None).feed(payload, final=True)
                found = [] if chunk is None else chunk.records()
                notes |= dict.fromkeys(() if chunk is None else chunk.notes)
        records += found
        numbers += [number] * len(found)
    chunk = Chunk.of(records, np.array(numbers, np.int64), messages.place)
    return replace(chunk, broken=broken, notes=tuple(notes))


def _with_metadata(chunk: Chunk, metadata: Metadata) -> Chunk:
    """Write the metadata into each record's text, so that a reject can be read without Kafka."""
    if not metadata:
        return chunk
    records, numbers = chunk.records(), chunk.numbers.tolist()
    for name, cells in metadata.items():
        quoted = orjson.dumps(name)
        for index, (record, number) in enumerate(zip(records, numbers, strict=True)):
            cell, opening = cells[number], _OPENING.match(record)
            if cell and opening and not (quoted in record and _has_field(record, name)):
                comma = b"" if opening[1] else b","
                records[index] = b"{%s:%s%s%s" % (quoted, cell, comma, record[opening.end() :])
    extended = Chunk.of(records, chunk.numbers, chunk.place)
    return replace(extended, broken=chunk.broken, notes=chunk.notes)


def _has_field(record: bytes, name: str) -> bool:
    """Whether the record has a field of that name; false if it cannot be parsed here.

    A wrong false is harmless: the record's own field comes later in the text, and so wins.
    """
    with contextlib.suppress(orjson.JSONDecodeError):
        return name in orjson.loads(record)
    return False
