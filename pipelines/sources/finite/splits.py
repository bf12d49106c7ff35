"""Reads a split, the unit of work of one worker, into batches of events."""

from __future__ import annotations

import contextlib
import math
import pickle
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from ...errors import ProbstreamError
from ..fields.text import pc, to_mask
from ..files.like_files import FramedFile, decode_together
from ..files.listing import read_small
from ..files.outlines import SMALL_BYTES
from ..files.ranges import BLOCK_BYTES, FileRange
from ..formats.text.reader import framer_for
from ..items.builder import ItemBuilder
from ..items.column_mapper import ColumnMapper
from ..items.frames import max_gap
from ..items.read_result import ReadResult
from ..records.table import RecordTable

_PEEK_BYTES = 1 << 16
# Roughly the memory that a batch takes for each record and each alternative, beyond its input.
_RECORD_BYTES, _ALTERNATIVE_BYTES = 32, 16


@dataclass(frozen=True)
class Split:
    """A range of a large file, or several small files. A batch comes from about `block` bytes."""

    ranges: tuple[FileRange, ...]
    block: int = BLOCK_BYTES

    @property
    def size(self) -> int:
        return sum(file_range.size for file_range in self.ranges)

    def __reduce__(self) -> tuple[Any, ...]:
        # Beam pickles a pipeline's splits several times, and packs them with the far slower bzip2.
        return _unpacked, (self._packed, self.block)

    @cached_property
    def _packed(self) -> bytes:
        return zlib.compress(pickle.dumps(self.ranges), 1)


def _unpacked(packed: bytes, block: int) -> Split:
    return Split(pickle.loads(zlib.decompress(packed)), block)


def read_split(split: Split) -> Iterator[ReadResult]:
    """Read a split in batches of bounded memory, whose sizes add up to the split's."""
    return _coalesce(_read_ranges(split), split.block)


def _read_ranges(split: Split) -> Iterator[ReadResult]:
    """Read the ranges in order, with neighbouring small files of the same format as one table."""
    for run, joined in decode_together(list(map(_framed, split.ranges))):
        ranges = split.ranges[run.start : run.stop]
        if joined:
            joined.batch.size = sum(file_range.size for file_range in ranges)
            yield joined.batch
        else:
            for file_range in ranges:
                yield from _read_range(file_range, split.block)


def _framed(file_range: FileRange) -> FramedFile:
    """A small file cut into records, if it may be decoded with others and has kept its size."""
    fmt, family = file_range.fmt, file_range.family
    if family and (data := read_small(file_range.path, SMALL_BYTES)):
        with contextlib.suppress(ProbstreamError):  # Reading it on its own will raise this again.
            if len(data) == file_range.size:
                return FramedFile(fmt, family, framer_for(fmt).feed(data, final=True))
    return FramedFile(fmt, None, None)


def _read_range(file_range: FileRange, block: int) -> Iterator[ReadResult]:
    """Read one range. Its batches' notes name the file, and their sizes add up to the range's."""
    builder, left = ItemBuilder(file_range.fmt), file_range.size
    if file_range.fmt.layout.frame:
        batches = _whole_frames(file_range, block, builder)
    elif file_range.fmt.layout.item:
        batches = map(builder.add, _whole_items(file_range, block))
    else:
        batches = map(builder.add, file_range.tables(block))

    def labelled(batch: ReadResult, size: int) -> ReadResult:
        batch.size, batch.notes = size, [f"{file_range.fmt.name}: {note}" for note in batch.notes]
        return batch

    for batch in batches:
        left -= (size := min(batch.size, left))
        yield labelled(batch, size)
    yield labelled(builder.finish(), left)


def _coalesce(batches: Iterable[ReadResult], max_bytes: int) -> Iterator[ReadResult]:
    """Join small batches up to `max_bytes`, since every later step has a cost for each batch."""
    buffer: list[ReadResult] = []
    total = 0
    for batch in batches:
        weight = batch.size + _RECORD_BYTES * batch.counts.read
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


def _whole_frames(file_range: FileRange, block: int, builder: ItemBuilder) -> Iterator[ReadResult]:
    """Read the frames (`--frame`) that begin in a range, so that no frame is divided.

    Both ends of the range move forward by the gap allowed between two rows of a frame. The rows
    before the new start show which frames began earlier, and those after the new end are read
    until the range's own frames are complete.
    """
    gap, tables, stop = max_gap(file_range.fmt), file_range.tables(block), math.inf
    first = file_range.line + gap if file_range.start else 0
    if file_range.next_line is not None:
        stop = file_range.next_line + gap
        tables = chain(tables, file_range.remainder().tables(min(block, 4 * _PEEK_BYTES)))
    for table in tables:
        if len(before := table.between(0, first)):
            yield builder.add_context(before)
        yield builder.add(table.between(first, stop))
        if len(after := table.between(stop, math.inf)):
            yield builder.add_context(after)
            if not builder.awaits_context:
                return


def _whole_items(file_range: FileRange, block: int) -> Iterator[RecordTable]:
    """A range's tables, with both its ends moved forward to where the next `--item` begins.

    Neighbouring ranges compute the same line for the boundary between them, so no item is divided.
    """
    peek = min(block, _PEEK_BYTES)
    first: float = 0
    if file_range.start:  # The item that the range begins in belongs to the range before it.
        first = _second_item_line(file_range, file_range.tables(peek))
        if first == math.inf and file_range.next_line is not None:
            # At most one item lies in this range, so the second begins in a later one.
            if not any(
                map(len, map(ColumnMapper(file_range.fmt).select, file_range.tables(block)))
            ):
                return  # Both ends move to the same place.
            first = _second_item_line(
                file_range, chain(file_range.tables(block), file_range.remainder().tables(peek))
            )
    for table in file_range.tables(block):
        yield table.between(first, math.inf)
    # Likewise, the next range's first item belongs to this one.
    if file_range.next_line is not None:
        stop = _second_item_line(file_range, file_range.remainder().tables(peek))
        for table in file_range.remainder().tables(peek):
            if len(table.source.numbers) and table.source.numbers[0] >= stop:
                return
            yield table.between(first, stop)


def _second_item_line(file_range: FileRange, tables: Iterable[RecordTable]) -> float:
    """The line or row on which the tables' second item begins, or infinity if there is none."""
    mapper, first = ColumnMapper(file_range.fmt), None
    for table in filter(len, map(mapper.select, tables)):
        identities = mapper.identities(table, {})
        first = identities[0] if first is None else first
        if len(others := np.flatnonzero(to_mask(pc.not_equal(identities, first)))):
            return int(table.source.numbers[table.records[others[0]]])
    return math.inf
