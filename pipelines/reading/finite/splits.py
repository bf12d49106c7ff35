"""Reads a split, the unit of work of one worker, into batches of events."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..cells.text import pc, to_mask
from ..files.stretch import BLOCK_BYTES, Stretch
from ..items.builder import ItemBuilder
from ..items.column_mapper import ColumnMapper
from ..items.read_result import ReadResult
from ..records.table import RecordTable

_PEEK_BYTES = 1 << 16
# Roughly the memory that a batch takes for each record and each alternative, beyond its input.
_RECORD_BYTES, _ALTERNATIVE_BYTES = 32, 16


@dataclass(frozen=True)
class Split:
    """A range of a large file, or several small files. A batch comes from about `block` bytes."""

    stretches: tuple[Stretch, ...]
    block: int = BLOCK_BYTES

    @property
    def size(self) -> int:
        return sum(stretch.size for stretch in self.stretches)


def read_split(split: Split) -> Iterator[ReadResult]:
    """Read a split in batches of bounded memory, whose sizes add up to the split's."""
    batches = (
        batch for stretch in split.stretches for batch in _read_stretch(stretch, split.block)
    )
    return _coalesce(batches, split.block)


def _read_stretch(stretch: Stretch, block: int) -> Iterator[ReadResult]:
    """Read one range. Its batches' notes name the file, and their sizes add up to the range's."""
    builder, left = ItemBuilder(stretch.form), stretch.size
    tables = _whole_items(stretch, block) if stretch.form.layout.item else stretch.tables(block)

    def labelled(batch: ReadResult, size: int) -> ReadResult:
        batch.size, batch.notes = size, [f"{stretch.form.name}: {note}" for note in batch.notes]
        return batch

    for batch in map(builder.add, tables):
        left -= (size := min(batch.size, left))
        yield labelled(batch, size)
    yield labelled(builder.finish(), left)


def _coalesce(batches: Iterable[ReadResult], max_bytes: int) -> Iterator[ReadResult]:
    """Join small batches up to `max_bytes`, since every later step has a cost for each batch."""
    buffer: list[ReadResult] = []
    total = 0
    for batch in batches:
        weight = batch.size + _RECORD_BYTES * batch.tally.read
        weight += _ALTERNATIVE_BYTES * batch.events.items.tuples
        if buffer and total + weight > max_bytes:
            yield ReadResult.concat(buffer)
            buffer, total = [], 0
        buffer.append(batch)
        total += weight
        if total > max_bytes // 2:
            yield ReadResult.concat(buffer)
            buffer, total = [], 0
    if buffer:
        yield ReadResult.concat(buffer)


def _whole_items(stretch: Stretch, block: int) -> Iterator[RecordTable]:
    """A range's tables, with both its ends moved forward to where the next `--item` begins.

    Neighbouring ranges compute the same line for the boundary between them, so no item is divided.
    """
    peek = min(block, _PEEK_BYTES)
    first: float = 0
    if stretch.start:  # The item that the range begins in belongs to the range before it.
        first = _second_item_line(stretch, stretch.tables(peek))
        if first == math.inf and stretch.next_line is not None:
            # At most one item lies in this range, so the second begins in a later one.
            if not any(map(len, map(ColumnMapper(stretch.form).select, stretch.tables(block)))):
                return  # Both ends move to the same place.
            first = _second_item_line(
                stretch, chain(stretch.tables(block), stretch.onwards().tables(peek))
            )
    for table in stretch.tables(block):
        yield table.between(first, math.inf)
    if stretch.next_line is not None:  # Likewise, the next range's first item belongs to this one.
        stop = _second_item_line(stretch, stretch.onwards().tables(peek))
        for table in stretch.onwards().tables(peek):
            if len(table.source.numbers) and table.source.numbers[0] >= stop:
                return
            yield table.between(first, stop)


def _second_item_line(stretch: Stretch, tables: Iterable[RecordTable]) -> float:
    """The line or row on which the tables' second item begins, or infinity if there is none."""
    shaper, first = ColumnMapper(stretch.form), None
    for table in filter(len, map(shaper.select, tables)):
        identities = shaper.identities(table, {})
        first = identities[0] if first is None else first
        if len(others := np.flatnonzero(to_mask(pc.not_equal(identities, first)))):
            return int(table.source.numbers[table.records[others[0]]])
    return math.inf
