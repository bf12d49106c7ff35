"""The one container that all state is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..items.values import Coded
from ..kernels.arrays import NO_FLOATS, Floats, Ints, Mask
from ..kernels.grouping import Groups
from ..kernels.rows import Rows


class Layout(NamedTuple):
    """How many columns a block has, whether its entries have values, and how many a row has.

    Where the first column is positive and often decides the others, `implied` gives those.
    """

    width: int
    valued: bool = False
    least: int = 0
    most: int = 2**32
    implied: Callable[[Floats], Sequence[Floats]] | None = None

    @staticmethod
    def single(width: int) -> Layout:
        return Layout(width, least=1, most=1)

    def empty(self, count: int) -> Block:
        rows = Rows(np.arange(count + 1) * self.least)
        values = Coded(NO_FLOATS) if self.valued else None
        return Block(rows, tuple(np.zeros((self.width, count * self.least))), values)


@dataclass(frozen=True, slots=True)
class Block:
    """A row of entries for each summary. An entry is a number in each column, and maybe a value.

    Nothing ever writes into a block's arrays, so tables share them freely.
    """

    rows: Rows
    columns: Sequence[Floats]
    values: Coded | None = None

    @staticmethod
    def single(*columns: Floats) -> Block:
        """One entry for each summary."""
        return Block(Rows(np.arange(len(columns[0]) + 1)), columns)

    @staticmethod
    def where(present: Mask, columns: Iterable[Floats]) -> Block:
        """One entry for the summaries that need it, from columns with a number for every one."""
        return Block(Rows.of_lengths(present), tuple(column[present] for column in columns))

    @staticmethod
    def by_value(groups: Groups, values: Coded, columns: Sequence[Floats]) -> Block:
        """An entry for each different value of each group, unless its first column adds up to 0."""
        rows, entries, sums = groups.sums_by_key(values.entries, columns)
        if values.dictionary is None:
            return Block(rows, sums, Coded(entries.astype(np.float64, copy=False)))
        return Block(rows, sums, Coded(entries, values.dictionary).trimmed())

    @staticmethod
    def concat(blocks: Sequence[Block]) -> Block:
        if len(blocks) == 1:
            return blocks[0]
        rows = Rows.of_lengths(np.concatenate([block.rows.lengths for block in blocks]))
        if len(filled := [block for block in blocks if block.rows.offsets[-1]]) == 1:
            return Block(rows, filled[0].columns, filled[0].values)
        columns = tuple(map(np.concatenate, zip(*(block.columns for block in blocks), strict=True)))
        values = [block.values for block in blocks if block.values is not None]
        return Block(rows, columns, Coded.concat(values) if values else None)

    coded = property(lambda self: self.value_column)  # Old name.

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def value_column(self) -> Coded:
        assert self.values is not None
        return self.values

    @property
    def nbytes(self) -> int:
        return 8 * (len(self) + int(self.rows.offsets[-1]) * (len(self.columns) + 1))

    def take(self, indices: Ints) -> Block:
        return self.entries(*self.rows.take(indices))

    def slice(self, start: int, stop: int) -> Block:
        offsets = self.rows.offsets[start : stop + 1]
        return self.entries(Rows(offsets - offsets[0]), slice(offsets[0], offsets[-1]))

    def entries(self, rows: Rows, positions: Ints | slice) -> Block:
        values = None if self.values is None else self.values.take(positions)
        return Block(rows, tuple(column[positions] for column in self.columns), values)

    def mask_rows(self, kept: Mask) -> Block:
        """With every other summary's row emptied."""
        if kept.all():
            return self
        positions = self.rows.take(kept.nonzero()[0])[1]
        return self.entries(Rows.of_lengths(self.rows.lengths * kept), positions)

    def scatter(self, parts: Iterable[tuple[Ints, Block]]) -> Block:
        """With the rows of each part in the places that come with it."""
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
        """Of a block with at most one entry a row: a number for every summary, 0 by default."""
        numbers = np.zeros(len(self))
        numbers[self.rows.lengths > 0] = self.columns[column]
        return numbers

    def descending(self, weights: Floats) -> Ints:
        """The order of each row by weight, and then by value, numbers before labels."""
        order = self.rows.argsort(-weights)
        ordered = weights[order]
        fresh = np.ones(len(order) + 1, bool)
        np.not_equal(ordered[1:], ordered[:-1], out=fresh[1:-1])
        fresh[self.rows.offsets] = True
        if len(tied := (~(fresh[1:] & fresh[:-1])).nonzero()[0]):
            ranks = self.value_column.take(order[tied]).ranks()
            order[tied] = order[tied][np.lexsort((ranks, fresh[tied].cumsum()))]
        return order

    def look_up(self, rows: Rows, values: Coded) -> list[Floats]:
        """Each column at some values of each summary; 0 where the block lacks one."""
        both = Coded.concat([self.value_column, values]).entries
        if both.dtype.kind == "f":
            both = np.unique(both, return_inverse=True)[1]
        keys = np.concatenate([self.rows.row_ids, rows.row_ids]) * (both.max(initial=0) + 1) + both
        ours, wanted = keys[: len(self.value_column)], keys[len(self.value_column) :]
        order = ours.argsort(kind="stable")
        places = np.append(order, len(ours))[ours[order].searchsorted(wanted)]
        places[np.append(ours, -1)[places] != wanted] = len(ours)
        return [np.append(column, 0)[places] for column in self.columns]

    def sum_by_group(self, groups: Groups) -> Block:
        """The rows of each group added up: by value, or else their one entry."""
        if self.values is not None and len(filled := self.rows.lengths.nonzero()[0]) <= 1:
            lengths = np.zeros(groups.count, np.int64)
            lengths[groups.ids[filled]] = self.rows.lengths[filled]
            return Block(Rows.of_lengths(lengths), self.columns, self.values)
        entries = groups.repeat(self.rows)
        if self.values is not None:
            return Block.by_value(entries, self.values, self.columns)
        return Block.where(entries.rows.lengths > 0, map(entries.sums, self.columns))


State = tuple[Block, ...]
