"""Build a table of summaries from elements and encoded sketches, in bounded memory."""

from collections.abc import Sequence

import numpy as np

from ..sketches import Items
from ..sketches.kernels.arrays import Ints
from ..sketches.kernels.grouping import factorize
from ..sketches.sketch import Sketch
from ..sketches.table.table import SummaryTable
from .elements import ElementBatch

BATCH_TUPLES = 1 << 16
"""The number of tuples that repays the fixed cost of building a table."""

_BUFFER_TUPLES = 4 * BATCH_TUPLES
_MIN_MERGE_BYTES = 4 << 20


class SummaryTableBuilder:
    """Collects input for the rows of one `SummaryTable`, with the settings of the sketch `empty`.

    The caller says in `owners` which row each input belongs to, and numbers the rows from 0 without
    gaps. Items are buffered and summarised in bulk. The resulting tables, whose size is `nbytes`,
    are merged whenever that has doubled.
    """

    def __init__(self, empty: Sketch) -> None:
        self._empty = empty
        self._buffer: list[tuple[Items, Ints]] = []
        self._tables: list[tuple[SummaryTable, Ints]] = []
        self._count = self._tuples = 0
        self.nbytes, self._merge_at = 0, _MIN_MERGE_BYTES

    def add(self, batch: ElementBatch, owners: Ints) -> None:
        """Add a batch. `owners` has the row of each element, which is ignored for invalid ones."""
        valid = np.delete(owners, list(batch.errors))
        self._count = max(self._count, int(valid.max(initial=-1)) + 1)
        start, rows = 0, owners[batch.element_ids]
        for piece in filter(len, batch.items.chunks()):
            self._buffer.append((piece, rows[start : (start := start + len(piece))]))
            self._tuples += max(piece.tuples, len(piece))
            if self._tuples >= _BUFFER_TUPLES:
                self._flush()
        for index, sketch in batch.sketches.items():
            for part in sketch.partials:
                self._add_table(part, owners[index : index + 1])

    def add_rows(self, rows: Sequence[bytes], owners: Ints) -> None:
        """Add encoded sketches. `owners` has the row of each."""
        self._count = max(self._count, int(owners.max()) + 1)
        self._add_table(self._empty.decode_rows(rows), owners)

    def table(self) -> SummaryTable:
        """The table of everything that was added."""
        self._flush()
        has_state = np.zeros(self._count, bool)
        for _, owners in self._tables:
            has_state[owners] = True
        if not has_state.all() or not self._tables:  # Empty batches and sketches leave no trace.
            missing = (~has_state).nonzero()[0]
            self._tables.append((SummaryTable.empty(self._empty.plan, len(missing)), missing))
        return self._merge()

    def _flush(self) -> None:
        if self._buffer:
            batches, owners = zip(*self._buffer, strict=True)
            self._buffer, self._tuples = [], 0
            present, groups = factorize(np.concatenate(owners), self._count)
            table = SummaryTable.of(self._empty.plan, Items.concat(batches), groups)
            self._add_table(table, present)

    def _add_table(self, table: SummaryTable, owners: Ints) -> None:
        self._tables.append((self._empty.adopt(table), owners))
        self.nbytes += table.footprint
        if self.nbytes >= self._merge_at:
            self._merge()

    def _merge(self) -> SummaryTable:
        tables, owners = zip(*self._tables, strict=True)
        present, groups = factorize(np.concatenate(owners), self._count)
        table = SummaryTable.concat(tables).merged(groups)
        self._tables, self.nbytes = [(table, present)], table.footprint
        self._merge_at = max(_MIN_MERGE_BYTES, 2 * self.nbytes)
        return table
