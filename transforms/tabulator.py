"""Add elements and encoded sketches to the rows of one table, in bounded memory."""

from collections.abc import Sequence

import numpy as np

from ..sketches import Items
from ..sketches.kernels.arrays import Ints
from ..sketches.kernels.grouping import number
from ..sketches.sketch import Sketch
from ..sketches.table.table import SummaryTable
from .elements import Batch

BATCH = 1 << 16
"""So many tuples are worth a table's fixed cost."""

_BACKLOG = 4 * BATCH
_LEAST_HELD = 4 << 20


class Tabulator:
    """Rows are numbered from 0, as `owners`. Each must be given an element or a sketch."""

    def __init__(self, empty: Sketch) -> None:
        self._empty = empty
        self._backlog: list[tuple[Items, Ints]] = []
        self._held: list[tuple[SummaryTable, Ints]] = []
        self._count = self._tuples = 0
        self.nbytes, self._limit = 0, _LEAST_HELD

    def add(self, batch: Batch, owners: Ints) -> None:
        """`owners` has a row for each element, which does not matter for a faulty one."""
        self._count = max(
            self._count, int(np.delete(owners, list(batch.faults)).max(initial=-1)) + 1
        )
        start, rows = 0, owners[batch.sources]
        for piece in filter(len, batch.items._pieces()):
            self._backlog.append((piece, rows[start : (start := start + len(piece))]))
            self._tuples += max(piece.tuples, len(piece))
            if self._tuples >= _BACKLOG:
                self._summarise()
        for place, sketch in batch.sketches.items():
            for part in sketch._parts:
                self._hold(part, owners[place : place + 1])

    def add_rows(self, rows: Sequence[bytes], owners: Ints) -> None:
        self._count = max(self._count, int(owners.max()) + 1)
        self._hold(self._empty._decode(rows), owners)

    def table(self) -> SummaryTable:
        self._summarise()
        owned = np.zeros(self._count, bool)
        for _, owners in self._held:
            owned[owners] = True
        if not owned.all() or not self._held:  # Empty batches and sketches leave no trace.
            idle = (~owned).nonzero()[0]
            self._held.append((SummaryTable.empty(self._empty._plan, len(idle)), idle))
        return self._merge()

    def _summarise(self) -> None:
        if self._backlog:
            batches, owners = zip(*self._backlog, strict=True)
            self._backlog, self._tuples = [], 0
            present, groups = number(np.concatenate(owners), self._count)
            self._hold(SummaryTable.of(self._empty._plan, Items.concat(batches), groups), present)

    def _hold(self, table: SummaryTable, owners: Ints) -> None:
        self._held.append((self._empty._adopted(table), owners))
        self.nbytes += table.footprint
        if self.nbytes >= self._limit:
            self._merge()

    def _merge(self) -> SummaryTable:
        tables, owners = zip(*self._held, strict=True)
        present, groups = number(np.concatenate(owners), self._count)
        table = SummaryTable.concat(tables).merged(groups)
        self._held, self.nbytes = [(table, present)], table.footprint
        self._limit = max(_LEAST_HELD, 2 * self.nbytes)
        return table
