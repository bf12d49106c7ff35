"""A table of summaries. A lone sketch is the table with one row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..items.batch import Items
from ..kernels.arrays import Ints, Mask, run_starts
from ..kernels.grouping import Groups
from ..limits import EXACT_VALUES
from . import approximate_rows
from .aggregate import Aggregate, ApproximateRows, EstimateInput, GroupedItems
from .block import Block
from .columns import Columns, Lists
from .plan import FREQUENCIES, Plan


@dataclass(frozen=True, slots=True)
class SummaryTable:
    """Immutable. Every operation costs a few passes over its columns, however many rows it has."""

    plan: Plan
    blocks: Sequence[Block]
    approximate: ApproximateRows

    @staticmethod
    def of(plan: Plan, items: Items, groups: Groups) -> SummaryTable:
        """A summary for each group of the items."""
        batch = GroupedItems(items, groups)
        seen = groups.rows.lengths, batch.has_text, batch.has_numbers, np.zeros(groups.count)
        blocks = [Block.single(*np.array(seen, np.float64))]
        with np.errstate(all="ignore"):
            blocks.append(
                batch.frequencies if plan.approximations else FREQUENCIES.empty(batch.count)
            )
            for aggregate in plan.aggregates:
                blocks += aggregate.update(batch)
        return SummaryTable(plan, blocks, {})

    @staticmethod
    def empty(plan: Plan, count: int = 0) -> SummaryTable:
        return SummaryTable.of(plan, Items.concat([]), Groups(np.zeros(0, np.int64), count))

    @staticmethod
    def concat(tables: Sequence[SummaryTable]) -> SummaryTable:
        """With the first one's settings."""
        if len(tables) == 1:
            return tables[0]
        plan, large, count = tables[0].plan, {}, 0
        for table in tables:
            plan.check_mergeable(table.plan)
            large |= {count + row: held for row, held in table.approximate.items()}
            count += len(table)
        blocks = zip(*(table.blocks for table in tables), strict=True)
        return SummaryTable(plan, [Block.concat(parts) for parts in blocks], large)

    large = property(lambda self: self.approximate)  # Old name.
    settled = property(lambda self: self.compacted)  # Old name.
    parts = property(lambda self: self.estimate_inputs)  # Old name.
    part = property(lambda self: self.estimate_input)  # Old name.

    def __len__(self) -> int:
        return len(self.header)

    @property
    def header(self) -> Block:
        """The block that `HEADER` describes."""
        return self.blocks[0]

    @property
    def frequencies(self) -> Block:
        """The block that `FREQUENCIES` describes."""
        return self.blocks[1]

    @property
    def items(self) -> Ints:
        """How many items each has seen, present or not."""
        return self.header.columns[0].astype(np.int64)

    @property
    def has_text(self) -> Mask:
        """Which summaries have seen a label."""
        return self.header.columns[1] > 0

    @property
    def has_numbers(self) -> Mask:
        """Which summaries have seen a number."""
        return self.header.columns[2] > 0

    @property
    def mixed(self) -> Mask:
        """Which summaries have seen both numbers and labels, and so have no numeric results."""
        return self.has_text & self.has_numbers

    @property
    def nbytes(self) -> int:
        """About its size, without the approximations."""
        return sum(block.nbytes for block in self.blocks)

    @property
    def footprint(self) -> int:
        """With them, at their usual size."""
        return self.nbytes + 400_000 * len(self.approximate)

    def pieces(self, most: int) -> Iterator[tuple[int, int]]:
        """Where to cut it into stretches of rows that hold about that many entries."""
        sizes = self.frequencies.rows.lengths + 16
        sizes[list(self.approximate)] = EXACT_VALUES
        return pairwise([*run_starts(sizes.cumsum() // most).tolist(), len(self)])

    def take(self, indices: Ints) -> SummaryTable:
        places = (
            np.isin(indices, list(self.approximate)).nonzero()[0].tolist()
            if self.approximate
            else []
        )
        large = {place: self.approximate[int(indices[place])] for place in places}
        return SummaryTable(self.plan, [block.take(indices) for block in self.blocks], large)

    def slice(self, start: int, stop: int) -> SummaryTable:
        if (start, stop) == (0, len(self)):
            return self
        large = {row - start: held for row, held in self.approximate.items() if start <= row < stop}
        return SummaryTable(self.plan, [block.slice(start, stop) for block in self.blocks], large)

    def merged(self, groups: Groups) -> SummaryTable:
        """A summary for each group of the rows. Every group must have one."""
        if groups.count == len(self):
            table = self if isinstance(groups.order, slice) else self.take(groups.order)
        else:
            with np.errstate(all="ignore"):
                blocks = [block.sum_by_group(groups) for block in self.blocks[:2]]
                for aggregate, place in zip(self.plan.aggregates, self.plan.places, strict=True):
                    blocks += aggregate.merge(tuple(self.blocks[place]), groups)
            table = SummaryTable(
                self.plan, blocks, approximate_rows.merge(self.approximate, groups)
            )
        return table._absorbed(table.frequencies.rows.lengths > EXACT_VALUES)

    def compacted(self) -> SummaryTable:
        """With each row in one tier or the other."""
        lengths = self.frequencies.rows.lengths
        due = lengths > EXACT_VALUES
        if large := list(self.approximate):
            due[large] = lengths[large] > 0
        return self._absorbed(due)

    def estimate(self, **asked: Any) -> Columns:
        """The result fields. `asked` replaces settings that only choose what is shown."""
        settings = replace(self.plan.settings, **asked) if asked else self.plan.settings
        columns: Columns = {"items": self.items}
        parts = list(self.estimate_inputs())
        with np.errstate(all="ignore"):
            for aggregate, held in parts:
                columns |= aggregate.estimate(held, settings)
            for lists in (column for column in columns.values() if isinstance(column, Lists)):
                for aggregate, held in parts:
                    lists.fields.update(aggregate.per_value_fields(held, lists.rows, lists.values))
        return columns

    def estimate_inputs(self) -> Iterator[tuple[Aggregate, EstimateInput]]:
        table = self.compacted()
        seen, frequencies = table.blocks[:2]
        items, text, _, old = seen.columns
        for aggregate, place in zip(self.plan.aggregates, self.plan.places, strict=True):
            state = tuple(table.blocks[place])
            yield (
                aggregate,
                EstimateInput(state, frequencies, table.approximate, items, text > 0, old > 0),
            )

    def estimate_input(self, name: str) -> tuple[Any, EstimateInput] | None:
        """The aggregate of that name, for the questions that only it can answer."""
        return next((part for part in self.estimate_inputs() if part[0].name == name), None)

    def _absorbed(self, due: Mask) -> SummaryTable:
        if not due.any():
            return self
        seen, frequencies, *others = self.blocks
        empty = self.plan.approximations
        frequencies, large = approximate_rows.absorb(
            frequencies, self.approximate, due.nonzero()[0], empty
        )
        return SummaryTable(self.plan, [seen, frequencies, *others], large)
