"""The bytes of one summary (format version 3), written and read for all rows of a table at once.

This is what `to_bytes` gives and what the store keeps. Inside the frame of `kernels/wire.py`:

    settings as JSON | the size of each section | the sections

Each block of the plan gives these sections, in this order:

    entries       a double for each column of each entry. With `BlockLayout.implied` only the first
                  column, negated where the other columns differ from what it implies
    exceptions    only with `BlockLayout.implied`: the other columns of the negated entries
    numbers       only with values: a double for each, NaN for a label; empty if all are labels
    name lengths  only with values: the length of each one's name; empty if none has a name
    names         only with values: the names, in UTF-8

The last section holds the approximations, and is empty for an exact summary. Sizes and lengths take
4 bytes each. A summary's bytes do not depend on the other rows of its table.

Version 2 differs only in lacking the blocks whose `BlockLayout.since` is 3.
"""

from __future__ import annotations

import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..errors import SketchFormatError
from ..items.values import DictionaryEncoded, Values, are_valid, pc
from ..kernels.arrays import Floats, Ints, text_buffers
from ..kernels.grouping import factorize
from ..kernels.rows import RaggedRows
from ..kernels.wire import ByteReader, ByteWriter, decompressed, require
from . import version1
from .block import Block, BlockLayout
from .plan import SummaryPlan
from .table import SummaryTable
from .table_bytes import checked, read_approximations, write_approximations

Planner = Callable[[dict[str, Any]], SummaryPlan]
"""Makes the plan for the settings that were found in bytes."""

_BINARY = pa.large_binary()
_CRC_RESIDUE = 0x2144DF1C
"""The CRC-32 of any data that ends with its own CRC-32."""


def encode(table: SummaryTable, kind: str) -> list[bytes]:
    """The bytes of each row, as those of a sketch of the class named `kind`."""
    table = table.compacted()
    head = ByteWriter(kind)
    head.blob(table.plan.settings.to_json())
    sections: list[pa.Array] = []
    for layout, block in zip(table.plan.layout, table.blocks, strict=True):
        sections += _encode_block(layout, block)
    approximations = [b""] * len(table)
    for row, named in table.approximate.items():
        write_approximations(table.plan, named, out := ByteWriter())
        approximations[row] = out.written()
    sections.append(pa.array(approximations, _BINARY))
    sizes = np.column_stack([np.diff(text_buffers(one)[0]) for one in sections]).astype("<u4")
    index = _as_binaries(sizes, np.arange(len(table) + 1) * 4 * len(sections))
    head, separator = pa.scalar(head.written(), _BINARY), pa.scalar(b"", _BINARY)
    rows = pc.binary_join_element_wise(head, index, *sections, separator).to_pylist()
    return [row + zlib.crc32(row).to_bytes(4, "little") for row in rows]


def decode(rows: Sequence[bytes], kind: str, planner: Planner) -> SummaryTable:
    """A table of one or more rows of bytes, of any format versions and any settings that merge."""
    rows, tables, places = list(map(decompressed, rows)), [], []
    # A row's head is its frame's first bytes and its settings. Rows of one head decode together.
    by_head: defaultdict[bytes, list[int]] = defaultdict(list)
    head = None
    for place, row in enumerate(rows):
        if head is None or not row.startswith(head) or zlib.crc32(row) != _CRC_RESIDUE:
            source = ByteReader(row, kind)
            if source.version == 1:
                tables.append(version1.read(source, lambda given: _plan(planner, given, kind)))
                places.append(place)
                continue
            source.blob()
            head = row[: source.at]
        by_head[head].append(place)
    for head, chosen in by_head.items():
        plan = _plan(planner, head[8:], kind)
        tables.append(_decode_rows(plan, [rows[place] for place in chosen], head, kind))
        places += chosen
    if len(tables) == 1:
        return tables[0]
    return SummaryTable.concat(tables).take(np.argsort(places))


def _plan(planner: Planner, settings: bytes | dict[str, Any], kind: str) -> SummaryPlan:
    try:
        return planner(json.loads(settings) if isinstance(settings, bytes) else settings)
    except (ValueError, TypeError, RecursionError, OverflowError) as error:
        raise SketchFormatError(
            f"the {kind} is damaged, or from a later release: expected its settings, found: {error}"
        ) from None


def _encode_block(layout: BlockLayout, block: Block) -> Iterator[pa.Array]:
    """The block's sections. Each is an array with that section's bytes for every row."""

    def doubles(rows: RaggedRows, columns: Sequence[Floats]) -> pa.Array:
        return _as_binaries(np.column_stack(columns).astype("<f8"), rows.offsets * 8 * len(columns))

    if layout.implied is None:
        yield doubles(block.rows, block.columns)
    else:
        first, *others = block.columns
        differ = (np.array(layout.implied(first)) != others).any(axis=0)
        yield doubles(block.rows, [np.where(differ, -first, first)])
        yield doubles(block.rows.keep(differ), [column[differ] for column in others])
    if block.values is None:
        return
    values = block.values.decode()
    names = pa.nulls(len(values), pa.large_string()) if values.names is None else values.names
    starts, text = text_buffers(names)
    lengths = np.diff(starts).astype("<u4")
    # A row has the numbers only if it has any number, and the lengths only if it has any name.
    for column, needed in ((values.numbers, ~np.isnan(values.numbers)), (lengths, lengths > 0)):
        has_section = block.rows.sums(needed.astype(np.float64)) > 0
        offsets = RaggedRows.of_lengths(block.rows.lengths * has_section).offsets
        yield _as_binaries(column[block.rows.repeat(has_section)], offsets * column.itemsize)
    yield _as_binaries(text, starts[block.rows.offsets])


def _decode_rows(plan: SummaryPlan, rows: list[bytes], head: bytes, kind: str) -> SummaryTable:
    """A table of rows that all have the same head."""
    head_size, version = len(head), head[3]
    written = [layout for layout in plan.layout if layout.since <= version]
    count = 1 + sum(1 + 3 * layout.valued + bool(layout.implied) for layout in written)
    index = b"".join([row[head_size : head_size + 4 * count] for row in rows])
    require(len(index) == 4 * count * len(rows), kind, "the sizes of its sections")
    # For each row, the sizes of its head and index, of each of its sections, and of its checksum.
    sizes = np.empty((len(rows), count + 2), np.int64)
    sizes[:, 0], sizes[:, -1] = head_size + 4 * count, 4
    sizes[:, 1:-1] = np.frombuffer(index, "<u4").reshape(len(rows), count)
    totals = sizes.sum(axis=1).tolist()
    require(totals == list(map(len, rows)), kind, "its end where its sections end")
    sections = _SectionReader(rows, sizes, kind)
    blocks = [
        sections.block(layout) if layout.since <= version else layout.empty(len(rows))
        for layout in plan.layout
    ]
    approximate = {}
    for row in sizes[:, -2].nonzero()[0].tolist():
        source = ByteReader(rows[row], kind)
        source.at = int(sizes[row, :-2].sum())
        approximate[row] = read_approximations(plan, source)
        source.finish()
    return checked(SummaryTable(plan, blocks, approximate), kind)


class _SectionReader:
    """Reads the blocks' sections in order, each from all rows at once."""

    def __init__(self, rows: list[bytes], sizes: Ints, kind: str) -> None:
        # Transpose the data from row after row to section after section.
        by_row = _as_binaries(b"".join(rows), RaggedRows.of_lengths(sizes.ravel()).offsets)
        by_section = by_row.take(np.arange(sizes.size).reshape(sizes.shape)[:, 1:-2].T.ravel())
        offsets, data = text_buffers(by_section)
        spans = pairwise(offsets[:: len(rows)].tolist())
        # Each section as its size in every row, and its bytes from all rows.
        self._sections = ((sizes[:, n], data[a:b]) for n, (a, b) in enumerate(spans, 1))
        self._kind = kind

    def block(self, layout: BlockLayout) -> Block:
        rows, columns = self._doubles(1 if layout.implied else layout.width)
        if layout.implied:
            differ, first = columns[0] < 0, np.abs(columns[0])
            columns = first, *layout.implied(first)
            _, exceptions = self._doubles(layout.width - 1)
            complete = len(exceptions[0]) == np.count_nonzero(differ)
            require(complete, self._kind, "the rest of each entry")
            for column, given in zip(columns[1:], exceptions, strict=True):
                column[differ] = given
        return Block(rows, columns, self._values(rows) if layout.valued else None)

    def _doubles(self, width: int) -> tuple[RaggedRows, Sequence[Floats]]:
        """The next section as entries of `width` doubles: their rows, and their columns."""
        sizes, data = next(self._sections)
        lengths, rest = np.divmod(sizes, 8 * width)
        require(not rest.any(), self._kind, "whole entries")
        return RaggedRows.of_lengths(lengths), tuple(data.view("<f8").reshape(-1, width).T.copy())

    def _values(self, rows: RaggedRows) -> DictionaryEncoded:
        """The value of each entry, from the sections of numbers, name lengths and names."""
        numbers = self._optional_column(rows, "<f8", np.nan)
        name_rows = RaggedRows.of_lengths(self._optional_column(rows, "<u4", 0))
        sizes, text = next(self._sections)
        stated_sizes = np.diff(name_rows.offsets[rows.offsets])
        require((stated_sizes == sizes).all(), self._kind, "names of their lengths")
        if not len(text):
            require(np.isfinite(numbers).all(), self._kind, "finite values")
            return DictionaryEncoded(numbers)
        numbers, names, codes = _encode_labels(numbers, _as_binaries(text, name_rows.offsets))
        require(are_valid(numbers, names), self._kind, "numbers or labels in UTF-8")
        dictionary, inverse = Values(numbers, names).unique()
        return DictionaryEncoded(inverse[codes], dictionary).trimmed()

    def _optional_column(self, rows: RaggedRows, dtype: str, default: float) -> NDArray[Any]:
        """The next section as an element for each entry; `default` in rows that leave it empty."""
        sizes, data = next(self._sections)
        column = np.full(rows.offsets[-1], default, dtype)
        full = sizes == rows.lengths * column.itemsize
        require((full | (sizes == 0)).all(), self._kind, "a value for each entry")
        in_some_rows = 0 < len(data) < column.nbytes
        column[rows.repeat(sizes > 0) if in_some_rows else slice(len(data))] = data.view(dtype)
        return column


def _encode_labels(numbers: Floats, names: pa.Array) -> tuple[Floats, pa.Array, Ints]:
    """Dictionary-encode the labels among some values, so that each is checked and hashed once.

    `names` are binaries, empty for a value without a name. The result is the dictionary's numbers,
    its names, and each value's code. Every number keeps an entry of its own.
    """
    encoded = names.dictionary_encode()
    texts, text_codes = encoded.dictionary.view(pa.large_string()), encoded.indices.to_numpy()
    # The dictionary has each different text as a label, and then each value that is not a label.
    not_label = ~np.isnan(numbers) | (np.diff(text_buffers(names)[0]) == 0)
    codes = np.where(not_label, len(texts) + not_label.cumsum() - 1, text_codes)
    names = pa.concat_arrays([texts, texts.take(text_codes[not_label])])
    numbers = np.concatenate([np.full(len(texts), np.nan), numbers[not_label]])
    # Drop the texts that no label has, and turn empty names into nulls.
    used, groups = factorize(codes, len(names))
    names = names.take(used)
    return numbers[used], pc.if_else(np.diff(text_buffers(names)[0]) > 0, names, None), groups.ids


def _as_binaries(data: Any, offsets: Ints) -> pa.Array:
    """The bytes of `data`, cut at `offsets` into an Arrow array of binaries without a copy."""
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(_BINARY, len(offsets) - 1, buffers)
