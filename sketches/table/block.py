"""`Block`: a ragged array of numbers with a row for each summary. All exact state is in blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..items.values import DictionaryEncoded
from ..kernels.arrays import NO_FLOATS, Floats, Ints, Mask
from ..kernels.grouping import Groups
from ..kernels.rows import RaggedRows


class BlockLayout(NamedTuple):
    """The shape of a block, which is all that is needed to write it to bytes and read it back.

    Attributes:
        width: How many columns the block has.
        valued: Whether each entry also has a value, that is, a number or a label.
        least: The fewest entries that a row may have.
        most: The most entries that a row may have.
        implied: Computes the usual contents of the other columns from the first, which must be
            positive. Bytes then hold the other columns only where they differ.
        since: The first version of the bytes that holds the block. From older ones it is `empty`.
    """

    width: int
    valued: bool = False
    least: int = 0
    most: int = 2**32
    implied: Callable[[Floats], Sequence[Floats]] | None = None
    since: int = 2

    @staticmethod
    def single(width: int, since: int = 2) -> BlockLayout:
        """The layout with exactly one entry in each row."""
        return BlockLayout(width, least=1, most=1, since=since)

    def empty(self, count: int) -> Block:
        """A block of `count` rows, each with its fewest entries, all zero."""
        rows = RaggedRows(np.arange(count + 1) * self.least)
        values = DictionaryEncoded(NO_FLOATS) if self.valued else None
        return Block(rows, tuple(np.zeros((self.width, count * self.least))), values)


@dataclass(frozen=True, slots=True)
class Block:
    """A row of entries for each summary. An entry is a number in each column, and maybe a value.

    `rows` cuts the flat `columns` and `values` into rows. Nothing ever writes into a block's
    arrays, so tables share them freely.
    """

    rows: RaggedRows
    columns: Sequence[Floats]
    values: DictionaryEncoded | None = None

    @staticmethod
    def single(*columns: Floats) -> Block:
        """A block with one entry in each row."""
        return Block(RaggedRows(np.arange(len(columns[0]) + 1)), columns)

    @staticmethod
    def where(present: Mask, columns: Iterable[Floats]) -> Block:
        """A block with one entry in the `present` rows. `columns` have a number for every row."""
        return Block(RaggedRows.of_lengths(present), tuple(column[present] for column in columns))

    @staticmethod
    def by_value(groups: Groups, values: DictionaryEncoded, columns: Sequence[Floats]) -> Block:
        """A row for each group, with the columns summed for each of its different values.

        A value whose first column adds up to 0 is left out.
        """
        rows, entries, sums = groups.sums_by_key(values.entries, columns)
        if values.dictionary is None:
            return Block(rows, sums, DictionaryEncoded(entries.astype(np.float64, copy=False)))
        return Block(rows, sums, DictionaryEncoded(entries, values.dictionary).trimmed())

    @staticmethod
    def concat(blocks: Sequence[Block]) -> Block:
        if len(blocks) == 1:
            return blocks[0]
        rows = RaggedRows.of_lengths(np.concatenate([block.rows.lengths for block in blocks]))
        if len(filled := [block for block in blocks if block.rows.offsets[-1]]) == 1:
            return Block(rows, filled[0].columns, filled[0].values)
        columns = tuple(map(np.concatenate, zip(*(block.columns for block in blocks), strict=True)))
        values = [block.values for block in blocks if block.values is not None]
        return Block(rows, columns, DictionaryEncoded.concat(values) if values else None)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def value_column(self) -> DictionaryEncoded:
        """The values of a block that is known to have them."""
        assert self.values is not None
        return self.values

    @property
    def nbytes(self) -> int:
        return 8 * (len(self) + int(self.rows.offsets[-1]) * (len(self.columns) + 1))

    def take(self, indices: Ints) -> Block:
        return self.entries(*self.rows.take(indices))

    def slice(self, start: int, stop: int) -> Block:
        offsets = self.rows.offsets[start : stop + 1]
        return self.entries(RaggedRows(offsets - offsets[0]), slice(offsets[0], offsets[-1]))

    def entries(self, rows: RaggedRows, positions: Ints | slice) -> Block:
        """A block of the entries at `positions`, cut into `rows`."""
        values = None if self.values is None else self.values.take(positions)
        return Block(rows, tuple(column[positions] for column in self.columns), values)

    def mask_rows(self, kept: Mask) -> Block:
        """The same rows, with those that are not `kept` emptied."""
        if kept.all():
            return self
        positions = self.rows.take(kept.nonzero()[0])[1]
        return self.entries(RaggedRows.of_lengths(self.rows.lengths * kept), positions)

    def scatter(self, parts: Iterable[tuple[Ints, Block]]) -> Block:
        """The block with some rows replaced. A part is row numbers, and a block of their rows."""
        places, count = np.arange(len(self)), len(self)
        blocks: list[Block] = [self]
        for chosen, block in parts:
            places[chosen] = np.arange(count, count + len(block))
            blocks.append(block)
            count += len(block)
        if len(blocks) == 1 or (len(self) == 1 and len(blocks) == 2):
            return blocks[-1]
        return Block.concat(blocks).take(places)

    def dense(self, column: int) -> Floats:
        """One column of a block with at most one entry in a row, with 0 for the empty rows."""
        numbers = np.zeros(len(self))
        numbers[self.rows.lengths > 0] = self.columns[column]
        return numbers

    def descending(self, weights: Floats) -> Ints:
        """The positions that sort each row by falling weight, then by value, numbers first."""
        order = self.rows.argsort(-weights)
        starts_run = self.rows.run_boundaries(weights[order])
        if len(tied := (~(starts_run[1:] & starts_run[:-1])).nonzero()[0]):
            ranks = self.value_column.take(order[tied]).ranks()
            order[tied] = order[tied][np.lexsort((ranks, starts_run[tied].cumsum()))]
        return order

    def look_up(self, rows: RaggedRows, values: DictionaryEncoded) -> list[Floats]:
        """Each column at the `values` that `rows` asks of each summary; 0 for a missing value."""
        size = len(self.value_column)
        # Give each pair of row and value a whole number, in this block and in the request alike.
        codes = DictionaryEncoded.concat([self.value_column, values]).entries
        if codes.dtype.kind == "f":
            codes = np.unique(codes, return_inverse=True)[1]
        row_ids = np.concatenate([self.rows.row_ids, rows.row_ids])
        keys = row_ids * (codes.max(initial=0) + 1) + codes
        ours, wanted = keys[:size], keys[size:]
        # A missing key is sent to position `size`, where each column gets a 0.
        order = ours.argsort(kind="stable")
        positions = np.append(order, size)[ours[order].searchsorted(wanted)]
        positions[np.append(ours, -1)[positions] != wanted] = size
        return [np.append(column, 0)[positions] for column in self.columns]

    def with_values_of(self, other: Block) -> Block:
        """The block with an entry of zeros for each value that only the other's row has."""
        lacking = self.look_up(other.rows, other.value_column)[0] == 0
        if not lacking.any():
            return self
        row_ids = np.concatenate([self.rows.row_ids, other.rows.row_ids[lacking]])
        values = DictionaryEncoded.concat([self.value_column, other.value_column.take(lacking)])
        zeros = np.zeros(np.count_nonzero(lacking))
        both = Block(self.rows, [np.append(column, zeros) for column in self.columns], values)
        by_row = Groups(row_ids, len(self))
        return both.entries(by_row.rows, by_row.order)

    def sum_by_group(self, groups: Groups) -> Block:
        """The sum of each group of rows: by value, or else of the rows' single entries."""
        if self.values is not None and len(filled := self.rows.lengths.nonzero()[0]) <= 1:
            lengths = np.zeros(groups.count, np.int64)
            lengths[groups.ids[filled]] = self.rows.lengths[filled]
            return Block(RaggedRows.of_lengths(lengths), self.columns, self.values)
        entries = groups.repeat(self.rows)
        if self.values is not None:
            return Block.by_value(entries, self.values, self.columns)
        return Block.where(entries.rows.lengths > 0, map(entries.sums, self.columns))


State = tuple[Block, ...]
"""One aggregate's blocks, in the order of its `layout`."""
