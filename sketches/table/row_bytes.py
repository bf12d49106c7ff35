"""Each summary as bytes of its own, written and read for a whole table at once.

    frame | settings as JSON | size of each piece | pieces | approximations, if any | checksum

A block is one piece: its entries, each a double for every column. With `implied` columns it is two:
the first column, negated where the others differ from what it implies; and the others, only there.
Its values are three more: a double for each (NaN for a label) unless all are labels; the length of
each name, unless none has one; and the names. Sizes and lengths are 4 bytes each. The last size is
that of the approximations.
"""

from __future__ import annotations

import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..errors import SketchFormatError
from ..items.values import Coded, Values, are_valid, pc
from ..kernels.arrays import Floats, Ints, text_buffers
from ..kernels.grouping import number
from ..kernels.rows import Rows
from ..kernels.wire import Reader, Writer
from . import version1
from .block import Block, Layout
from .packing import checked, read_approximations, write_approximations
from .plan import Plan
from .table import SummaryTable

Planner = Callable[[dict[str, Any]], Plan]
Pieces = Iterator[tuple[Ints, NDArray[np.uint8]]]
"""For each piece: its size in each row, and its bytes from all rows."""

_BINARY = pa.large_binary()


def encode(table: SummaryTable, kind: str) -> list[bytes]:
    table = table.compacted()
    head = Writer(kind)
    head.blob(table.plan.settings.to_json())
    pieces = [
        p for pair in zip(table.plan.layout, table.blocks, strict=True) for p in _pieces(*pair)
    ]
    tails = [b""] * len(table)
    for row, held in table.approximate.items():
        out = Writer()
        write_approximations(table.plan, held, out)
        tails[row] = out.written()
    pieces.append(pa.array(tails, _BINARY))
    sizes = np.column_stack([np.diff(text_buffers(piece)[0]) for piece in pieces]).astype("<u4")
    index = _cut(sizes, np.arange(len(table) + 1) * 4 * len(pieces))
    head, nothing = pa.scalar(head.written(), _BINARY), pa.scalar(b"", _BINARY)
    rows = pc.binary_join_element_wise(head, index, *pieces, nothing).to_pylist()
    return [row + zlib.crc32(row).to_bytes(4, "little") for row in rows]


def decode(rows: Sequence[bytes], kind: str, planner: Planner) -> SummaryTable:
    """At least one row, of any versions and of any settings that merge."""
    tables, places = [], []
    alike: defaultdict[bytes, list[int]] = defaultdict(list)
    head = None
    for place, row in enumerate(rows):
        # A row and its checksum together always have this one.
        if head is None or not row.startswith(head) or zlib.crc32(row) != 0x2144DF1C:
            source = Reader(row, kind)
            if source.version == 1:
                tables.append(version1.read(source, lambda given: _plan(planner, given, kind)))
                places.append(place)
                continue
            source.blob()
            head = row[: source.at]
        alike[head].append(place)
    for head, chosen in alike.items():
        plan = _plan(planner, head[8:], kind)
        tables.append(_decode_alike(plan, [rows[place] for place in chosen], len(head), kind))
        places += chosen
    if len(tables) == 1:
        return tables[0]
    return SummaryTable.concat(tables).take(np.argsort(places))


def _plan(planner: Planner, settings: bytes | dict[str, Any], kind: str) -> Plan:
    try:
        return planner(json.loads(settings) if isinstance(settings, bytes) else settings)
    except (ValueError, TypeError, RecursionError, OverflowError) as error:
        raise SketchFormatError(
            f"the {kind} is damaged, or from a later release: expected its settings, found: {error}"
        ) from None


def _pieces(layout: Layout, block: Block) -> Iterator[pa.Array]:
    def entries(rows: Rows, columns: Sequence[Floats]) -> pa.Array:
        return _cut(np.column_stack(columns).astype("<f8"), rows.offsets * 8 * len(columns))

    offsets = block.rows.offsets
    if layout.implied is None:
        yield entries(block.rows, block.columns)
    else:
        first, *others = block.columns
        differ = (np.array(layout.implied(first)) != others).any(axis=0)
        yield entries(block.rows, [np.where(differ, -first, first)])
        yield entries(block.rows.keep(differ), [column[differ] for column in others])
    if block.values is None:
        return
    # A summary's bytes must not depend on its neighbours, so each has only the pieces it needs.
    values = block.values.decode()
    names = pa.nulls(len(values), pa.large_string()) if values.names is None else values.names
    starts, text = text_buffers(names)
    lengths = np.diff(starts).astype("<u4")
    for column, needed in ((values.numbers, ~np.isnan(values.numbers)), (lengths, lengths > 0)):
        rows = block.rows.sums(needed.astype(np.float64)) > 0
        kept = Rows.of_lengths(block.rows.lengths * rows).offsets
        yield _cut(column[block.rows.repeat(rows)], kept * column.itemsize)
    yield _cut(text, starts[offsets])


def _decode_alike(plan: Plan, rows: list[bytes], skip: int, kind: str) -> SummaryTable:
    def require(holds: bool | np.bool_, expected: str) -> None:
        if not holds:
            raise SketchFormatError(
                f"the {kind} is truncated or damaged: expected {expected}, found otherwise"
            )

    count = 1 + sum(1 + 3 * layout.valued + bool(layout.implied) for layout in plan.layout)
    index = b"".join([row[skip : skip + 4 * count] for row in rows])
    require(len(index) == 4 * count * len(rows), "the sizes of its pieces")
    # Every row is a head, its pieces and a checksum, so together they cut the data into cells.
    sizes = np.empty((len(rows), count + 2), np.int64)
    sizes[:, 0], sizes[:, -1] = skip + 4 * count, 4
    sizes[:, 1:-1] = np.frombuffer(index, "<u4").reshape(len(rows), count)
    require(sizes.sum(axis=1).tolist() == list(map(len, rows)), "its end where its pieces end")
    cells = _cut(b"".join(rows), Rows.of_lengths(sizes.ravel()).offsets)
    by_piece = cells.take(np.arange(sizes.size).reshape(sizes.shape)[:, 1:-2].T.ravel())
    offsets, data = text_buffers(by_piece)
    starts = offsets[:: len(rows)].tolist()
    pieces = ((sizes[:, n + 1], data[starts[n] : starts[n + 1]]) for n in range(count - 1))
    blocks = [_block(layout, pieces, require) for layout in plan.layout]
    large = {}
    for row in sizes[:, -2].nonzero()[0].tolist():
        source = Reader(rows[row], kind)
        source.at = int(sizes[row, :-2].sum())
        large[row] = read_approximations(plan, source)
        source.finish()
    return checked(SummaryTable(plan, blocks, large), kind)


def _block(layout: Layout, pieces: Pieces, require: Callable[..., None]) -> Block:
    def entries(width: int) -> tuple[Rows, Sequence[Floats]]:
        sizes, data = next(pieces)
        lengths, rest = np.divmod(sizes, 8 * width)
        require(not rest.any(), "whole entries")
        return Rows.of_lengths(lengths), tuple(data.view("<f8").reshape(-1, width).T.copy())

    rows, columns = entries(1 if layout.implied else layout.width)
    if layout.implied:
        differ, first = columns[0] < 0, np.abs(columns[0])
        columns, (_, others) = (first, *layout.implied(first)), entries(layout.width - 1)
        require(len(others[0]) == np.count_nonzero(differ), "the rest of each entry")
        for column, given in zip(columns[1:], others, strict=True):
            column[differ] = given
    return Block(rows, columns, _values(rows, pieces, require) if layout.valued else None)


def _values(rows: Rows, pieces: Pieces, require: Callable[..., None]) -> Coded:
    def optional(dtype: str, default: float) -> NDArray[Any]:
        sizes, data = next(pieces)
        require(((sizes == 0) | (sizes == rows.lengths * int(dtype[2:]))).all(), "a value an entry")
        column = np.full(rows.offsets[-1], default, dtype)
        column[rows.repeat(sizes > 0) if 0 < len(data) < column.nbytes else slice(len(data))] = (
            data.view(dtype)
        )
        return column

    numbers, name_rows = optional("<f8", np.nan), Rows.of_lengths(optional("<u4", 0))
    sizes, text = next(pieces)
    require((np.diff(name_rows.offsets[rows.offsets]) == sizes).all(), "names of their lengths")
    if not len(text):
        require(np.isfinite(numbers).all(), "finite values")
        return Coded(numbers)
    # Labels repeat from row to row, so only the different ones are checked and hashed.
    coded = _cut(text, name_rows.offsets).dictionary_encode()
    names, codes = coded.dictionary.view(pa.large_string()), coded.indices.to_numpy()
    unique = ~np.isnan(numbers) | (name_rows.lengths == 0)
    entries = np.where(unique, len(names) + unique.cumsum() - 1, codes)
    names = pa.concat_arrays([names, names.take(codes[unique])])
    numbers = np.concatenate([np.full(len(coded.dictionary), np.nan), numbers[unique]])
    used, went = number(entries, len(names))
    names, numbers = names.take(used), numbers[used]
    names = pc.if_else(np.diff(text_buffers(names)[0]) > 0, names, None)
    require(are_valid(numbers, names), "numbers or labels in UTF-8")
    dictionary, moved = Values(numbers, names).unique()
    return Coded(moved[went.ids], dictionary).trimmed()


def _cut(data: Any, offsets: Ints) -> pa.Array:
    """The bytes of `data` as an array of binaries, without a copy."""
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(_BINARY, len(offsets) - 1, buffers)
