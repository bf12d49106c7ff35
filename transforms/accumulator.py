"""The accumulator of the CombineFns, which defers its work so that many keys can share the cost.

An operation on a table of sketches costs about the same for one row as for a thousand, but Beam
calls a CombineFn for one key at a time. So an accumulator only buffers its elements, and registers
with an `AccumulatorBatcher`. When Beam compacts one accumulator, all registered ones are
summarised, encoded and estimated together. The estimate travels with the encoded sketch, and is the
final result if no other bundle has that key.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..sketches import InvalidItem
from ..sketches.kernels.arrays import Ints
from ..sketches.sketch import Sketch
from ..sketches.table import row_bytes
from ..sketches.table.table import SummaryTable
from .elements import TUPLE_BYTES, BadElement, Element, ElementReader, size_in_tuples
from .table_builder import BATCH_TUPLES, SummaryTableBuilder

_MAX_BUFFERED_TUPLES = 1 << 19
"""The limit for all the accumulators of a batcher together."""
_MAX_ROWS, _MAX_ROW_BYTES = 32, 8 << 20
"""Encoded sketches that one accumulator may hold before it merges them."""

Estimator = Callable[[SummaryTable], Sequence[bytes]]
"""Gives the encoded result of each row of a table."""


class Accumulator:
    """The input of one key and window, in three parts that `flush` merges.

    `buffer` holds elements, of `tuples` in size; `rows` holds encoded sketches; and `sketch` holds
    what has been flushed. `result`, unless it is empty, is the encoded estimate of all three.
    """

    __slots__ = ("__weakref__", "buffer", "reader", "result", "rows", "sketch", "tuples")

    def __init__(
        self, reader: ElementReader, rows: Sequence[bytes] = (), result: bytes = b""
    ) -> None:
        self.reader, self.rows, self.result = reader, list(rows), result
        self.buffer: list[Element] = []
        self.tuples = 0
        self.sketch: Sketch | None = None

    def merge(self, other: Accumulator) -> None:
        self.buffer += other.buffer
        self.tuples += other.tuples
        self.rows += other.rows
        self.result = b""
        if other.sketch:
            self._ensure_sketch().merge(other.sketch)
        self.flush_if_large()

    def flush_if_large(self) -> None:
        many = len(self.rows) > _MAX_ROWS or sum(map(len, self.rows)) > _MAX_ROW_BYTES
        if many or self.tuples >= BATCH_TUPLES:
            self.flush()

    def flush(self) -> Sketch:
        """Merge the buffer and the rows into the sketch, and return it."""
        sketch = self._ensure_sketch()
        if self.buffer:
            batch = self.reader.batch(self.buffer)
            _raise_first_error(self.buffer, batch.errors)
            sketch.update(batch.items)
            for other in batch.sketches.values():
                sketch.merge(other)
            self.buffer, self.tuples = [], 0
        if self.rows:
            sketch.merge_rows(self.rows)
            self.rows = []
        return sketch

    def to_bytes(self) -> bytes:
        if len(self.rows) == 1 and not (self.buffer or self.sketch):
            return self.rows[0]
        return self.flush().to_bytes()

    def _ensure_sketch(self) -> Sketch:
        self.sketch = self.sketch or self.reader.empty.copy()
        return self.sketch


class AccumulatorBatcher(threading.local):
    """Tracks one thread's accumulators that have taken elements since they were last compacted."""

    def __init__(self) -> None:
        self._members: WeakKeyDictionary[Accumulator, None] = WeakKeyDictionary()
        self._tuples = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return AccumulatorBatcher, ()

    def add(self, accumulator: Accumulator, element: Element) -> None:
        """Buffer an element in an accumulator, and shrink the buffers if they are too large."""
        if not accumulator.buffer:
            self._members[accumulator] = None
            accumulator.result = b""
        size = len(element) + 1 if type(element) is dict else size_in_tuples(element)
        accumulator.buffer.append(element)
        accumulator.tuples += size
        self._tuples += size
        if accumulator.tuples >= BATCH_TUPLES:
            self._tuples = max(0, self._tuples - accumulator.tuples)
            accumulator.flush()
        elif self._tuples >= _MAX_BUFFERED_TUPLES:
            self._encode_buffers()

    def compact(self, accumulator: Accumulator, estimator: Estimator) -> None:
        """Empty this accumulator's buffer and, if it is a member, those of other members too."""
        if accumulator in self._members:
            members = [member for member in self._members if member.buffer or member.rows]
            self._members.clear()
            self._tuples = 0
            for chunk in _chunks([member for member in members if not member.sketch]):
                if len(chunk) > 1:
                    _encode_and_estimate(chunk, estimator)
        if accumulator.buffer:
            accumulator.flush()

    def _encode_buffers(self) -> None:
        """Replace each member's buffered elements with one encoded sketch."""
        members = [member for member in self._members if member.buffer]
        self._tuples = 0
        # The running total still counted accumulators that Beam has since merged or dropped.
        if (tuples := sum(member.tuples for member in members)) < _MAX_BUFFERED_TUPLES // 2:
            self._tuples = tuples
            return
        for chunk in _chunks(members):
            rows = _encoded(chunk, _summarize_buffers(chunk).table())
            for member, row in zip(chunk, rows, strict=True):
                member.buffer, member.tuples = [], 0
                member.rows.append(row)
                member.flush_if_large()


def _chunks(members: list[Accumulator]) -> Iterator[list[Accumulator]]:
    """Split the members into lists that are each large enough to be worth one table."""
    start = size = 0
    for stop, member in enumerate(members, 1):
        size += member.tuples + sum(map(len, member.rows)) // TUPLE_BYTES
        if size >= 2 * BATCH_TUPLES or stop == len(members):
            yield members[start:stop]
            start, size = stop, 0


def _encode_and_estimate(members: list[Accumulator], estimator: Estimator) -> None:
    """Reduce each member to one encoded sketch and its result."""
    builder = _summarize_buffers(members)
    if rows := [row for member in members for row in member.rows]:
        builder.add_rows(rows, _list_ids([member.rows for member in members]))
    table = builder.table()
    encoded, results = _encoded(members, table), estimator(table)
    for member, row, result in zip(members, encoded, results, strict=True):
        member.buffer, member.tuples, member.rows, member.result = [], 0, [row], result


def _summarize_buffers(members: list[Accumulator]) -> SummaryTableBuilder:
    """A builder whose row `i` has the buffered elements of member `i`."""
    reader = members[0].reader
    elements = [element for member in members for element in member.buffer]
    batch, builder = reader.batch(elements), SummaryTableBuilder(reader.empty)
    _raise_first_error(elements, batch.errors)
    builder.add(batch, _list_ids([member.buffer for member in members]))
    return builder


def _encoded(members: list[Accumulator], table: SummaryTable) -> list[bytes]:
    return row_bytes.encode(table, type(members[0].reader.empty).__name__)


def _list_ids(lists: Sequence[Sequence[Any]]) -> Ints:
    """For each entry of the lists, taken in order, the index of its list."""
    return np.arange(len(lists)).repeat(list(map(len, lists)))


def _raise_first_error(elements: Sequence[Element], errors: dict[int, str]) -> None:
    if errors:
        first = min(errors)
        raise InvalidItem(str(BadElement(None, elements[first], errors[first])))
