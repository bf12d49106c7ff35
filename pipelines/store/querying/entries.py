"""What a query adds to the entries of a result: their change, and zeros for values that have none.

Entries come as an Arrow list for each row, as `top` and `_values` of `Results` hold them.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from ....sketches.items.values import WHOLE_DOUBLES, DictionaryEncoded, Values, pc
from ....sketches.kernels.arrays import NO_FLOATS, Mask
from ....sketches.kernels.rows import RaggedRows
from ....sketches.table.block import Block
from ....sketches.table.columns import to_arrow
from ....sketches.table.table import SummaryTable
from .drift import Drift

_ZERO_IF_UNSEEN = {
    *("count", "low", "high", "stddev", "count_low", "count_high", "count_stddev"),
    *("p_seen", "share", "predicted"),
}
"""The fields that are 0 for a value that no item listed. The others are null."""


def values_of(lists: pa.ListArray) -> DictionaryEncoded:
    """The value of every entry, back in the form that sketches have."""
    text, is_label = lists.flatten().field("value").flatten()
    numbers = pc.if_else(is_label, "nan", text).cast(pa.float64()).to_numpy()
    if (np.abs(numbers) < WHOLE_DOUBLES).all():
        return DictionaryEncoded(numbers)
    is_huge = pc.and_(np.abs(numbers) >= WHOLE_DOUBLES, pc.match_substring_regex(text, r"^-?\d+$"))
    names = pc.if_else(pc.or_(is_label, is_huge), text, None).cast(pa.large_string())
    different, codes = Values(numbers, names).unique()
    return DictionaryEncoded(codes, different)


def all_values(batches: Iterable[pa.ListArray]) -> DictionaryEncoded:
    """The different values of all entries, in order: numbers first, and then labels."""
    values = DictionaryEncoded(NO_FLOATS)
    for lists in batches:
        values = DictionaryEncoded.concat([values, values_of(lists)])
        values = values.take(np.unique(values.ranks(), return_index=True)[1])
    return values


def with_zeros(
    lists: pa.ListArray, wanted: DictionaryEncoded, summaries: SummaryTable
) -> pa.ListArray:
    """The lists, each followed by zeros for the `wanted` values that it lacks.

    An approximate summary cannot tell that it lacks a value, and gets none.
    """
    lengths = np.full(len(lists), len(wanted))
    lengths[list(summaries.approximate)] = 0
    ours, grid = _rows(lists), RaggedRows.of_lengths(lengths)
    candidates = wanted.take(np.tile(np.arange(len(wanted)), np.count_nonzero(lengths)))
    listed = Block(ours, [np.ones(ours.offsets[-1])], values_of(lists))
    lacking = listed.look_up(grid, candidates)[0] == 0
    return _extended(lists, grid.keep(lacking), candidates.take(lacking), summaries.items > 0)


def with_vanished(lists: pa.ListArray, drift: Drift, limit: int) -> pa.ListArray:
    """The lists, followed up to `limit` entries by zeros for the values that were there before."""
    values, ours = drift.values, _rows(lists)
    room = limit - ours.lengths
    vanished = (values.columns[0] == 0) & values.rows.repeat(drift.complete_now & (room > 0))
    if not vanished.any():
        return lists
    gone = values.entries(values.rows.keep(vanished), vanished.nonzero()[0])
    gone = gone.entries(gone.rows, gone.descending(gone.columns[1]))
    # A value may have an entry already, though no item lists it: from the truth, or `with_zeros`.
    listed = Block(ours, [np.ones(ours.offsets[-1])], values_of(lists))
    lacking = listed.look_up(gone.rows, gone.value_column)[0] == 0
    fits = lacking & (gone.rows.cumsum(lacking.astype(np.float64)) <= gone.rows.repeat(room))
    return _extended(lists, gone.rows.keep(fits), gone.value_column.take(fits), drift.complete_now)


def with_changes(lists: pa.ListArray, drift: Drift) -> pa.ListArray:
    """The lists with two more fields in each entry: `share_before` and `change_z`."""
    rows, entries = _rows(lists), lists.flatten()
    count_now, share_before, z = drift.values.look_up(rows, values_of(lists))
    on_neither_side = (count_now == 0) & (share_before == 0)
    added = {
        "share_before": np.where(rows.repeat(drift.known_before), share_before, np.nan),
        "change_z": np.where(on_neither_side, np.nan, z),
    }
    columns = [*entries.flatten(), *(to_arrow(column, len(z)) for column in added.values())]
    entries = pa.StructArray.from_arrays(columns, [*entries.type.names, *added])
    return pa.ListArray.from_arrays(pa.array(rows.offsets, pa.int32()), entries)


def _rows(lists: pa.ListArray) -> RaggedRows:
    return RaggedRows.of_lengths(lists.value_lengths().to_numpy())


def _extended(
    lists: pa.ListArray, rows: RaggedRows, values: DictionaryEncoded, has_items: Mask
) -> pa.ListArray:
    """The lists, each followed by an entry of zeros for each of its row's `values`."""
    kind, count = lists.type.value_type, len(values)
    if not count:
        return lists

    def column(field: pa.Field) -> pa.Array:
        if field.name == "value":
            return to_arrow(values, count)
        if field.name not in _ZERO_IF_UNSEEN:
            return pa.nulls(count, field.type)
        undefined = ~rows.repeat(has_items) if field.name == "share" else None
        return pa.array(np.zeros(count), mask=undefined).cast(field.type)

    zeros = pa.StructArray.from_arrays(list(map(column, kind)), fields=list(kind))
    ours = _rows(lists)
    order = np.concatenate([ours.row_ids, rows.row_ids]).argsort(kind="stable")
    entries = pa.concat_arrays([lists.flatten(), zeros]).take(order)
    return pa.ListArray.from_arrays(pa.array(ours.offsets + rows.offsets, pa.int32()), entries)
