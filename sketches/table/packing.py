"""A whole table as bytes, for a runner to move and keep; and what that shares with `row_bytes`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import SketchFormatError
from ..items.values import Coded, Values
from ..kernels.rows import Rows
from ..kernels.wire import Reader, Writer
from .aggregate import in_range
from .block import Block, Layout
from .plan import Plan
from .table import SummaryTable


def write_table(table: SummaryTable, out: Writer) -> None:
    """Without its plan. Each block is its rows' lengths, its columns and then its values."""
    table = table.compacted()
    out.fields("II", len(table), len(table.approximate))
    for block in table.blocks:
        out.array(block.rows.lengths, "<u4")
        for column in block.columns:
            out.array(column)
        if block.values is not None:
            coded = block.values.trimmed()
            (coded.dictionary or coded.decode()).write(out)
            if coded.dictionary is not None:
                out.array(coded.entries, _code_type(coded.dictionary))
    for row in sorted(table.approximate):
        out.fields("I", row)
        write_approximations(table.plan, table.approximate[row], out)


def read_table(plan: Plan, source: Reader) -> SummaryTable:
    count, overflowed = source.fields("II")
    blocks = [_read_block(layout, count, source) for layout in plan.layout]
    large = {source.fields("I")[0]: read_approximations(plan, source) for _ in range(overflowed)}
    source.require(max(large, default=-1) < count, "rows of the table")
    return checked(SummaryTable(plan, blocks, large), source.kind)


def write_approximations(plan: Plan, held: Mapping[str, Any], out: Writer) -> None:
    for name in plan.approximations:
        out.fields("?", name in held)
        if name in held:
            held[name].write(out)


def read_approximations(plan: Plan, source: Reader) -> dict[str, Any]:
    empties = plan.approximations.items()
    held = {name: empty.read(source) for name, empty in empties if source.fields("?")[0]}
    # An aggregate cannot do without the approximation that bears its name.
    needed = plan.approximations.keys() & set(plan.settings.aggregates)
    source.require(bool(held) and needed <= held.keys(), "every approximation")
    return held


def checked(table: SummaryTable, kind: str) -> SummaryTable:
    """Refuse foreign bytes that would make a merge or an estimate fail."""
    plan, (seen, frequencies, *_) = table.plan, table.blocks

    def require(holds: bool | np.bool_, expected: str) -> None:
        if not holds:
            raise SketchFormatError(f"the {kind} is damaged: expected {expected}, found otherwise")

    for layout, block in zip(plan.layout, table.blocks, strict=True):
        shortest = block.rows.lengths.min(initial=layout.least) if layout.least else 0
        require(layout.least <= shortest and block.rows.widest <= layout.most, "its entries")
    weights, hazards, variances = frequencies.columns
    require(in_range(*seen.columns, limit=2**62), "a plausible number of items")
    require(in_range(weights, variances) and hazards.min(initial=1) > 0, "positive weights")
    if (dictionary := frequencies.value_column.dictionary) is not None:
        labels = np.isnan(dictionary.numbers)
        if labels.any() and not seen.columns[1].all():
            plain = frequencies.mask_rows(seen.columns[1] == 0)
            require(not labels[plain.value_column.entries].any(), "no labels")
    for aggregate, place in zip(plan.aggregates, plan.places, strict=True):
        require(aggregate.is_valid(tuple(table.blocks[place])), f"a state of {aggregate.name}")
    return table


def _read_block(layout: Layout, count: int, source: Reader) -> Block:
    rows = Rows.of_lengths(source.array(count, "<u4"))
    size = int(rows.offsets[-1])
    # A copy, because numpy is slow on numbers that are not aligned.
    columns = tuple(source.array(layout.width * size).reshape(layout.width, size).copy())
    if not layout.valued:
        return Block(rows, columns)
    values = Values.read(source)
    if values.names is None:
        source.require(len(values) == size, "a value for each entry")
        return Block(rows, columns, Coded(values.numbers.copy()))
    entries = source.array(size, _code_type(values)).astype(np.int64)
    source.require(entries.max(initial=-1) < len(values), "codes of known values")
    return Block(rows, columns, Coded(entries, values))


def _code_type(dictionary: Values) -> str:
    return np.dtype(np.min_scalar_type(len(dictionary))).newbyteorder("<").str
