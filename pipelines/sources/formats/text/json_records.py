"""Parses JSON records into tables.

Arrow parses the records that fit the schema inferred so far, and is told to fail on any field that
it does not know. Python parses the rest, several times slower, and extends the schema. Both give
the same values, so it does not matter which parser a record meets.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from .....sketches.kernels.arrays import Ints, Mask, is_list
from ...fields.ragged import nulls_of
from ...fields.text import pc
from ...limits import MAX_DEPTH, TOO_DEEP
from ...records.column_layout import ColumnLayout
from ...records.names import Field, within
from ...records.table import Faults, RecordTable
from ..elements import Elements
from ..field_paths import ABSENT, AmbiguousField, routes, spelled_alike
from .chunk import Chunk
from .json_schema import infer_schema, paths, paths_in, without_null_types

_SCHEMA_SAMPLE = 64
"""How many records Python parses to learn the first schema."""
_PART = 4000
"""The most records that are left to Python because Arrow failed on one of them."""
_STRING = r'"(?:[^"\\]++|\\.)*+"'
_STRINGS = re.compile(_STRING.encode())
_COMMENT = r"//[^\n]*+|/\*.*?(?:\*/|\Z)"
# A string, which stays; a number to respell; or a comment or trailing comma, which goes.
_NONSTANDARD = re.compile(
    rf'({_STRING}|".*)|(-NaN|Inf\b)|{_COMMENT}|,(?=(?:\s|{_COMMENT})*+[\]}}])', re.DOTALL
)
_RESPELLED = {"-NaN": "NaN", "Inf": "Infinity", None: ""}
_NO_RECORD = re.compile(rb"|(//|#|```).*|[\[\]]")
_DECODER = json.JSONDecoder()


class JsonParser:
    """Parses the chunks of one input, and keeps its inferred schema from one chunk to the next.

    With `lines`, blank lines and comments are skipped. Without it, as for messages, they are
    rejected.
    """

    def __init__(self, layout: ColumnLayout, lines: bool = True) -> None:
        self._layout = layout
        self._lines = lines
        self._schema: pa.DataType | None = None
        self._names: list[str] = []
        self._options: Any = None
        self._exact = spelled_alike(field for field, _ in layout.outcomes)

    def parse(self, chunk: Chunk) -> Iterator[RecordTable]:
        chunk, records = find_objects(chunk, self._lines)
        if self._schema is None and len(records) > _SCHEMA_SAMPLE:
            self._learn(load(chunk, records[:_SCHEMA_SAMPLE], {})[1])
        for number, table in enumerate(self._tables(chunk, records)):
            if number == 0:
                table.broken |= chunk.broken
                table.notes += chunk.notes
            yield table

    def _tables(self, chunk: Chunk, records: Ints) -> Iterator[RecordTable]:
        """Parse the records. If Arrow fails on one, only the part that holds it goes to Python."""
        if (table := self._parse_with_arrow(chunk, records)) is not None:
            yield table
        elif len(records) <= _PART:
            yield self._parse_with_python(chunk, records)
        else:
            for start in range(0, len(records), _PART):
                yield from self._tables(chunk, records[start : start + _PART])

    def _learn(self, objects: list[dict[str, Any]]) -> None:
        """Extend the schema to fit these objects too."""
        known = infer_schema(objects, self._schema)
        if known is not None and (self._schema is None or known != self._schema):
            self._names = paths(known)
            self._options = pyarrow.json.ParseOptions(
                explicit_schema=pa.schema(without_null_types(known)),
                unexpected_field_behavior="error",
            )
        self._schema = known

    def _parse_with_python(self, chunk: Chunk, records: Ints) -> RecordTable:
        broken: Faults = {}
        records, objects = load(chunk, records, broken)
        self._learn(objects)
        elements = Elements.of(objects, self._layout, self._exact)
        table = RecordTable(chunk, records, {}, broken)
        table.names = paths_in(objects) if self._schema is None else self._names
        for field in self._layout.fields:
            cells = elements.column(field)
            present = np.array([cell is not ABSENT for cell in cells], bool)
            if present.any():
                table.columns[field] = [None if cell is ABSENT else cell for cell in cells]
                table.present[field] = present
        return elements.table(table, self._layout, _decode)

    def _parse_with_arrow(self, chunk: Chunk, records: Ints) -> RecordTable | None:
        """The records as a table, or None if Arrow cannot give exactly what Python would."""
        if not len(records) or self._schema is None or not self._names:
            return None
        text = chunk.text_of(records)
        if len(self._names) * len(records) > 2 * len(text):
            return None  # Mostly nulls: a map whose keys keep changing.
        reading = pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1)
        try:
            parsed = pyarrow.json.read_json(pa.BufferReader(text), reading, self._options)
            if len(parsed) != len(records):
                return None
            (batch,) = parsed.combine_chunks().to_batches()
            elements = Elements.of(batch.to_struct_array(), self._layout, self._exact)
            columns: dict[Field, Any] = {
                field: elements.column(field)
                for field in self._layout.fields
                if self._may_hold(field, batch.schema.names)
            }
        except (pa.ArrowException, AmbiguousField):
            return None
        if any(map(_lost_digits, columns.values())):
            return None
        present = {
            field: self._present(chunk, records[elements.rows], field, column)
            for field, column in columns.items()
            if column.null_count and field in self._layout.optional
        }
        table = RecordTable(chunk, records, columns, present=present, names=self._names)
        return elements.table(table, self._layout, _decode)

    def _may_hold(self, field: Field, names: list[str]) -> bool:
        """Whether the schema, whose top-level fields are `names`, has a path to the field."""
        if not self._layout.records:
            return any(routes(field, names))
        return any(within(name, path) for path in field for name in self._names)

    def _present(self, chunk: Chunk, owners: Ints, field: Field, column: pa.Array) -> Mask:
        """A mask of the rows that have the field. `owners` has each row's record in the chunk.

        Arrow gives null both for a null and for a missing field, so Python parses again those
        records whose text holds `null`.
        """
        present = ~nulls_of(column)
        if b"null" in chunk.data:
            unsure = np.unique(owners[~present])
            texts = chunk.records(unsure)
            unsure = unsure[np.array([b"null" in text for text in texts], bool)]
            objects = [_decode(text.decode()) for text in texts if b"null" in text]
            cells = Elements.of(objects, self._layout).column(field)
            present[np.isin(owners, unsure)] = [cell is not ABSENT for cell in cells]
        return present


def find_objects(chunk: Chunk, lines: bool) -> tuple[Chunk, Ints]:
    """The chunk with its non-objects marked as broken, and the indices of the other records.

    An object is taken to be a record that begins and ends with a brace. Arrow ignores line ends,
    but an outermost object ends wherever `}` meets `{`. So if Arrow finds as many objects as there
    are records, each record is exactly one.
    """
    if not _braced(chunk).all():
        chunk = chunk.rewritten(lambda record: record.strip(b" \t\r\n,\x1e\0"))
    braced = _braced(chunk)
    broken = dict.fromkeys(_too_deep(chunk), TOO_DEEP) | chunk.broken
    for index in np.flatnonzero(~braced).tolist():
        record = chunk.record(index)
        if index not in broken and not (lines and _NO_RECORD.fullmatch(record)):
            broken[index] = _why_broken(record)
    braced[list(broken)] = False
    return replace(chunk, broken=broken), np.flatnonzero(braced)


def load(chunk: Chunk, records: Ints, broken: Faults) -> tuple[Ints, list[dict[str, Any]]]:
    """The indices of the records that Python can parse, and their objects. Others are `broken`."""
    kept, objects = [], []
    for index, record in zip(records.tolist(), chunk.records(records), strict=True):
        try:
            objects.append(_decode(record.decode()))
            kept.append(index)
        except (ValueError, RecursionError):
            broken[index] = _why_broken(record)
    return np.array(kept, np.int64), objects


def _decode(text: str) -> Any:
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError:
        # Comments and trailing commas, and the spellings of numbers that only Arrow knows.
        standard = _NONSTANDARD.sub(lambda match: match[1] or _RESPELLED[match[2]], text)
        return _DECODER.decode(standard)


def _why_broken(record: bytes) -> str:
    """The reason to give for a record that is not a valid JSON object."""
    try:
        _DECODER.decode(record.decode())
    except json.JSONDecodeError as error:
        if error.msg == "Extra data" and record.startswith(b"{"):
            return "broken JSON: expected one record, found more after it"
        return f"broken JSON: {error.msg.removesuffix(' at').lower()} at character {error.pos + 1}"
    except (ValueError, RecursionError):
        return "broken JSON: a number or a nesting is too large to read"
    return "expected a JSON object"


def _braced(chunk: Chunk) -> Mask:
    """A mask of the records that begin with `{` and end with `}`."""
    text = np.frombuffer(chunk.data, np.uint8)
    return (text[chunk.starts] == ord("{")) & (text[chunk.ends - 1] == ord("}"))


def _too_deep(chunk: Chunk) -> Iterator[int]:
    """The indices of the records that are nested past the limit, found without parsing them."""
    for index in np.flatnonzero(chunk.ends - chunk.starts > MAX_DEPTH).tolist():
        record = chunk.record(index)
        if index not in chunk.broken and record.count(b"[") + record.count(b"{") > MAX_DEPTH:
            letters = np.frombuffer(_STRINGS.sub(b"", record), np.uint8) | 0x20  # [ becomes {
            steps = (letters == ord("{")).view(np.int8) - (letters == ord("}")).view(np.int8)
            if steps[steps != 0].cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH:
                yield index


def _lost_digits(column: pa.Array) -> bool:
    """Whether an integer may have been rounded to a double, by sharing a column with fractions."""
    if is_list(column.type):
        return _lost_digits(column.flatten())
    if pa.types.is_struct(column.type):
        return any(map(_lost_digits, column.flatten()))
    if not pa.types.is_floating(column.type):
        return False
    return any(abs(end or 0) >= 2**53 for end in pc.min_max(column).as_py().values())
