"""`RecordTable`: a batch of parsed records, as every format's reader gives it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, Mask
from .names import Field
from .origins import RecordSource

Column = pa.Array | list[Any]
"""An Arrow array or, more slowly, Python values for records that share no Arrow type."""

Faults = dict[int, str]
"""Why rows cannot be used: a reason for the user, under the index of each such row."""


@dataclass
class RecordTable:
    """The wanted columns of some records. `records` has each row's index in `source`.

    `broken` has the reason for each of the source's records that could not be parsed. `size` is the
    bytes of input consumed, and `notes` are lines for the user.

    Where records need not all have the same fields, as in JSON, `present` tells a missing field
    from a null, and `names` lists the fields that were seen.

    `faults` has, under its index in `source`, the reason for each row on which SQL has failed. If
    the table joins several files, `files` gives each record's file from its number in `source`.
    """

    source: RecordSource
    records: Ints
    columns: dict[Field, Column]
    broken: Faults = field(default_factory=dict)
    present: dict[Field, Mask] = field(default_factory=dict)
    names: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)
    size: int = 0
    faults: Faults = field(default_factory=dict)
    files: Callable[[Ints], pa.Array] | None = None

    def __len__(self) -> int:
        return len(self.records)

    def column(self, name: Field) -> Column:
        """The field's cells, or nulls if no record has the field."""
        return self.columns[name] if name in self.columns else pa.nulls(len(self), pa.string())

    def has(self, name: Field) -> Mask:
        """A mask of the rows that have the field, even as a null."""
        if name in self.present:
            return self.present[name]
        return np.full(len(self), name in self.columns)

    def file_names(self) -> pa.Array | None:
        """The name of each row's file, if the table joins several."""
        return self.files(self.source.numbers[self.records]) if self.files else None

    def row_faults(self) -> Faults:
        """The `faults` of this table's rows, under each row's index."""
        rows = np.flatnonzero(np.isin(self.records, list(self.faults))) if self.faults else ()
        return {int(row): self.faults[self.records[row]] for row in rows}

    def filter(self, mask: Mask) -> RecordTable:
        if mask.all():
            return self
        rows = np.flatnonzero(mask)
        columns = {
            name: list(compress(cells, mask)) if isinstance(cells, list) else cells.take(rows)
            for name, cells in self.columns.items()
        }
        present = {name: given[rows] for name, given in self.present.items()}
        return replace(self, records=self.records[rows], columns=columns, present=present)

    def between(self, first: float, stop: float) -> RecordTable:
        """Only the records whose line or row is from `first` to before `stop`."""
        inside = (self.source.numbers >= first) & (self.source.numbers < stop)
        broken = {record: reason for record, reason in self.broken.items() if inside[record]}
        return replace(self.filter(inside[self.records]), broken=broken)
