"""The bytes of a whole table, column after column, for a runner to shuffle and keep in its state.

`row_bytes.py` gives each summary bytes of its own instead. The two formats share the bytes of the
approximations, and the checks on what was read.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..items.values import DictionaryEncoded, Values
from ..kernels.rows import RaggedRows
from ..kernels.wire import ByteReader, ByteWriter, require
from .aggregate import in_range
from .block import Block, BlockLayout
from .plan import SummaryPlan
from .table import SummaryTable


def write_table(table: SummaryTable, out: ByteWriter) -> None:
    """Write the table without its plan: the counts of rows, each block, and the approximate rows.

    A block is the lengths of its rows, its columns, and then its values.
    """
    table = table.compacted()
    out.fields("II", len(table), len(table.approximate))
    for block in table.blocks:
        out.array(block.rows.lengths, "<u4")
        for column in block.columns:
            out.array(column)
        if block.values is not None:
            values = block.values.trimmed()
            (values.dictionary or values.decode()).write(out)
            if values.dictionary is not None:
                out.array(values.entries, _code_type(values.dictionary))
    for row in sorted(table.approximate):
        out.fields("I", row)
        write_approximations(table.plan, table.approximate[row], out)


def read_table(plan: SummaryPlan, source: ByteReader) -> SummaryTable:
    """Read what `write_table` wrote for a table with that plan."""
    count, inexact = source.fields("II")
    blocks = [_read_block(layout, count, source) for layout in plan.layout]
    approximate = {source.fields("I")[0]: read_approximations(plan, source) for _ in range(inexact)}
    source.require(max(approximate, default=-1) < count, "rows of the table")
    return checked(SummaryTable(plan, blocks, approximate), source.kind)


def write_approximations(plan: SummaryPlan, named: Mapping[str, Any], out: ByteWriter) -> None:
    """Write one row's approximations in the plan's order, each after a flag for its presence."""
    for name in plan.approximations:
        out.fields("?", name in named)
        if name in named:
            named[name].write(out)


def read_approximations(plan: SummaryPlan, source: ByteReader) -> dict[str, Any]:
    """Read what `write_approximations` wrote."""
    empties = plan.approximations.items()
    named = {name: empty.read(source) for name, empty in empties if source.fields("?")[0]}
    # Version 1 may lack a shared approximation, but never the one named after an aggregate.
    needed = plan.approximations.keys() & set(plan.settings.aggregates)
    source.require(bool(named) and needed <= named.keys(), "every approximation")
    return named


def checked(table: SummaryTable, kind: str) -> SummaryTable:
    """The table that was read from bytes, unless it would make a merge or an estimate fail."""
    for layout, block in zip(table.plan.layout, table.blocks, strict=True):
        shortest = block.rows.lengths.min(initial=layout.least) if layout.least else 0
        require(layout.least <= shortest and block.rows.widest <= layout.most, kind, "its entries")
    weights, hazards, variances = table.frequencies.columns
    require(in_range(*table.header.columns, limit=2**62), kind, "a plausible number of items")
    require(in_range(weights, variances) and hazards.min(initial=1) > 0, kind, "positive weights")
    if (dictionary := table.frequencies.value_column.dictionary) is not None:
        is_label = np.isnan(dictionary.numbers)
        if is_label.any() and not table.has_text.all():
            numeric_rows = table.frequencies.mask_rows(~table.has_text)
            require(not is_label[numeric_rows.value_column.entries].any(), kind, "no labels")
    for aggregate, state in table.plan.states(table.blocks):
        require(aggregate.is_valid(state), kind, f"a state of {aggregate.name}")
    return table


def _read_block(layout: BlockLayout, count: int, source: ByteReader) -> Block:
    if source.version < layout.since:
        return layout.empty(count)
    rows = RaggedRows.of_lengths(source.array(count, "<u4"))
    size = int(rows.offsets[-1])
    # A copy, because numpy is slow on numbers that are not aligned.
    columns = tuple(source.array(layout.width * size).reshape(layout.width, size).copy())
    if not layout.valued:
        return Block(rows, columns)
    values = Values.read(source)
    if values.names is None:
        source.require(len(values) == size, "a value for each entry")
        return Block(rows, columns, DictionaryEncoded(values.numbers.copy()))
    entries = source.array(size, _code_type(values)).astype(np.int64)
    source.require(entries.max(initial=-1) < len(values), "codes of known values")
    return Block(rows, columns, DictionaryEncoded(entries, values))


def _code_type(dictionary: Values) -> str:
    """The narrowest unsigned type that holds the dictionary's codes."""
    return np.dtype(np.min_scalar_type(len(dictionary))).newbyteorder("<").str
