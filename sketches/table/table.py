"""`SummaryTable`: many summaries in flat columns, which are updated, merged and estimated together.

A row is one summary, such as that of one key in one window. A lone sketch is a table of one row.

A row is *exact* while it has at most `EXACT_VALUES` different values: the `frequencies` block then
lists them all. Past that it is *approximate*: its frequencies move into an `Approximation` for each
aggregate that needs one. Only the number of different values decides this, never the order or the
splitting of the input. An approximate row goes on to buffer new frequencies exactly, so it pays for
updating its approximations only when that buffer overflows, or in `compacted`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..items.batch import Items
from ..kernels.arrays import Ints, Mask, run_starts
from ..kernels.grouping import Groups
from ..limits import EXACT_VALUES
from .aggregate import Aggregate, ApproximateRows, EstimateInput, Frequencies, GroupedItems
from .block import Block
from .columns import Columns, ListColumn
from .plan import FREQUENCIES, SummaryPlan


@dataclass(frozen=True, slots=True)
class SummaryTable:
    """An immutable table of summaries. An operation costs a few passes over its columns.

    `blocks` are those of `plan.layout`, each with a row for every summary. `approximate` maps the
    number of each approximate row to its approximations.
    """

    plan: SummaryPlan
    blocks: Sequence[Block]
    approximate: ApproximateRows

    @staticmethod
    def of(plan: SummaryPlan, items: Items, groups: Groups) -> SummaryTable:
        """A summary for each group of the items."""
        batch = GroupedItems(items, groups)
        header = groups.rows.lengths, batch.has_text, batch.has_numbers, np.zeros(groups.count)
        with np.errstate(all="ignore"):
            counts = batch.frequencies if plan.approximations else FREQUENCIES.empty(batch.count)
            blocks = [Block.single(*np.array(header, np.float64)), counts]
            for aggregate in plan.aggregates:
                blocks += aggregate.update(batch)
        return SummaryTable(plan, blocks, {})

    @staticmethod
    def empty(plan: SummaryPlan, count: int = 0) -> SummaryTable:
        """A table of `count` summaries that have seen no item."""
        return SummaryTable.of(plan, Items.concat([]), Groups(np.zeros(0, np.int64), count))

    @staticmethod
    def concat(tables: Sequence[SummaryTable]) -> SummaryTable:
        """The rows of all the tables, under the first plan of those with the most aggregates.

        Their plans must be mergeable.
        """
        if len(tables) == 1:
            return tables[0]
        plan = max((table.plan for table in tables), key=lambda plan: len(plan.aggregates))
        tables, approximate, count = [table.under(plan) for table in tables], {}, 0
        for table in tables:
            approximate |= {count + row: named for row, named in table.approximate.items()}
            count += len(table)
        blocks = zip(*(table.blocks for table in tables), strict=True)
        return SummaryTable(plan, [Block.concat(parts) for parts in blocks], approximate)

    def __len__(self) -> int:
        return len(self.header)

    @property
    def header(self) -> Block:
        """The block that `plan.HEADER` describes."""
        return self.blocks[0]

    @property
    def frequencies(self) -> Block:
        """The block that `plan.FREQUENCIES` describes."""
        return self.blocks[1]

    @property
    def items(self) -> Ints:
        """How many items each summary has seen, present or not."""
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
        """Which summaries have seen both numbers and labels, and so have no sum or average."""
        return self.has_text & self.has_numbers

    @property
    def nbytes(self) -> int:
        """Roughly the size of the blocks in bytes, without the approximations."""
        return sum(block.nbytes for block in self.blocks)

    @property
    def footprint(self) -> int:
        """Roughly the whole size in bytes, taking approximations at their default settings."""
        return self.nbytes + 400_000 * len(self.approximate)

    def pieces(self, most: int) -> Iterator[tuple[int, int]]:
        """Ranges (start, stop) of rows that cover the table, with about `most` entries in each."""
        sizes = self.frequencies.rows.lengths + 16
        sizes[list(self.approximate)] = EXACT_VALUES
        return pairwise([*run_starts(sizes.cumsum() // most).tolist(), len(self)])

    def take(self, indices: Ints) -> SummaryTable:
        """The rows with those numbers, in that order."""
        rows = list(self.approximate)
        places = np.isin(indices, rows).nonzero()[0].tolist() if rows else []
        approximate = {place: self.approximate[int(indices[place])] for place in places}
        return SummaryTable(self.plan, [block.take(indices) for block in self.blocks], approximate)

    def slice(self, start: int, stop: int) -> SummaryTable:
        """The rows from `start` to before `stop`. They share this table's arrays."""
        if (start, stop) == (0, len(self)):
            return self
        inside = {row - start: x for row, x in self.approximate.items() if start <= row < stop}
        return SummaryTable(self.plan, [block.slice(start, stop) for block in self.blocks], inside)

    def under(self, plan: SummaryPlan) -> SummaryTable:
        """The same summaries under a plan that merges with theirs, or else `SketchMismatch`.

        The plans may differ in `truth`: items that were summarised without it are unchecked.
        """
        if plan is self.plan:
            return self
        plan.check_mergeable(self.plan, any_truth=True)
        states = {aggregate.name: state for aggregate, state in self.plan.states(self.blocks)}
        blocks = [self.header, self.frequencies]
        for aggregate in plan.aggregates:
            name = aggregate.name
            blocks += states[name] if name in states else aggregate.unseen(self.header.columns[0])
        return SummaryTable(plan, blocks, self.approximate)

    def truth_only(self) -> SummaryTable:
        """Summaries of no items that hold what these items' truth gave.

        Merged into the summaries that counted the items when they were unchecked, they give the
        summaries of those items checked.
        """
        empty = SummaryTable.empty(self.plan, len(self))
        blocks = [empty.header, empty.frequencies]
        pairs = zip(self.plan.states(self.blocks), self.plan.states(empty.blocks), strict=True)
        for (aggregate, state), (_, nothing) in pairs:
            blocks += aggregate.truth_only(state, nothing)
        return SummaryTable(self.plan, blocks, {})

    def merged(self, groups: Groups) -> SummaryTable:
        """One merged summary for each group of the rows. No group may be empty."""
        if groups.count == len(self):
            table = self if isinstance(groups.order, slice) else self.take(groups.order)
        else:
            with np.errstate(all="ignore"):
                blocks = [block.sum_by_group(groups) for block in (self.header, self.frequencies)]
                for aggregate, state in self.plan.states(self.blocks):
                    blocks += aggregate.merge(state, groups)
            table = SummaryTable(self.plan, blocks, _merge_approximations(self.approximate, groups))
        return table._absorbed(table.frequencies.rows.lengths > EXACT_VALUES)

    def compacted(self) -> SummaryTable:
        """The same summaries, each wholly exact or wholly approximate, with nothing buffered."""
        lengths = self.frequencies.rows.lengths
        due = lengths > EXACT_VALUES
        if rows := list(self.approximate):
            due[rows] = lengths[rows] > 0
        return self._absorbed(due)

    def estimate(self, without: Collection[str] = (), **shown: Any) -> Columns:
        """The result fields of all rows, but those of the aggregates named in `without`.

        `shown` may override `quantiles`, `top` and `chances`.
        """
        settings = replace(self.plan.settings, **shown) if shown else self.plan.settings
        columns: Columns = {"items": self.items}
        aggregates = [pair for pair in self.estimate_inputs() if pair[0].name not in without]
        with np.errstate(all="ignore"):
            for aggregate, data in aggregates:
                columns |= aggregate.estimate(data, settings)
            for lists in (column for column in columns.values() if isinstance(column, ListColumn)):
                for aggregate, data in aggregates:
                    lists.fields.update(aggregate.per_value_fields(data, lists.rows, lists.values))
                lists.fields["share"] = lists.numbers("count") / lists.rows.repeat(self.items)
        return columns

    def estimate_inputs(self) -> Iterator[tuple[Aggregate, EstimateInput]]:
        """Each aggregate of the plan, with the state that it estimates from."""
        table = self.compacted()
        items, texts, _, version_1_parts = table.header.columns
        shared = table.frequencies, table.approximate, items, texts > 0, version_1_parts > 0
        states = list(self.plan.states(table.blocks))
        kept = (aggregate.true_values(EstimateInput(state, *shared)) for aggregate, state in states)
        true_values = next((block for block in kept if block is not None), None)
        for aggregate, state in states:
            yield aggregate, EstimateInput(state, *shared, true_values)

    def estimate_input(self, name: str) -> tuple[Any, EstimateInput] | None:
        """The aggregate of that name and its state, for queries beyond the result fields."""
        return next((pair for pair in self.estimate_inputs() if pair[0].name == name), None)

    def _absorbed(self, due: Mask) -> SummaryTable:
        """The table with the frequencies of the `due` rows moved into their approximations."""
        if not due.any():
            return self
        approximate = dict(self.approximate)
        for row in due.nonzero()[0].tolist():
            block = self.frequencies.slice(row, row + 1)
            exact = Frequencies(block.value_column.decode(), *block.columns)
            before = approximate.get(row, self.plan.approximations)
            approximate[row] = {name: one.absorb(exact) for name, one in before.items()}
        rest = self.frequencies.mask_rows(~due)
        rest = Block(rest.rows, rest.columns, rest.value_column.trimmed())
        return SummaryTable(self.plan, [self.header, rest, *self.blocks[2:]], approximate)


def _merge_approximations(approximate: ApproximateRows, groups: Groups) -> ApproximateRows:
    """The approximations of each group of rows, merged by name.

    A row read from bytes of version 1 may lack one, and its whole group then goes without it.
    """
    merged: dict[int, Mapping[str, Any]] = {}
    for row in sorted(approximate):
        group, named = int(groups.ids[row]), approximate[row]
        if before := merged.get(group):
            named = {name: before[name].merge(named[name]) for name in before if name in named}
        merged[group] = named
    return merged
