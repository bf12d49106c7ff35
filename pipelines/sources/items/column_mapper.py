"""Reads each row's time, key, alternatives and truth from the columns of a `RecordTable`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, Mask
from ..derived.steps import SqlOutcome, run_steps
from ..derived.truth_join import join_truths
from ..fields import text
from ..fields.ragged import Ragged, nulls_of
from ..fields.text import add_fault, as_plain_text, as_text, join_cells, pc, plain, to_mask
from ..fields.timestamps import TimestampReader
from ..records.file_format import FileFormat
from ..records.names import FILE, NO_ELEMENT, Field, matches
from ..records.origins import Origins
from ..records.table import Faults, RecordTable
from .alternatives import AlternativeReader
from .filters import Filter
from .truths import read_truths


@dataclass
class ParsedRecords:
    """Rows whose cells have been read, but which are not yet validated or formed into items.

    `values` and `probs` have equal lengths. In the rows that `separate` marks, each value is an
    item of its own. `named` marks each value that is a name from the user or a map, and so never
    means absent. `unfiltered` holds the values before `--where` made some of them null, if it did.
    A row in `faults` will be rejected, and holds arbitrary cells.
    """

    origins: Origins
    values: Ragged
    probs: Ragged
    separate: Mask
    named: Mask
    times: Ints | None
    keys: pa.Array | None
    faults: Faults
    truths: Ragged | None = None
    unfiltered: Ragged | None = None
    entities: pa.Array | None = None

    def __len__(self) -> int:
        return len(self.separate)

    @classmethod
    def concat(cls, parts: Sequence[ParsedRecords]) -> ParsedRecords:
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *map(len, parts[:-1])]).tolist()
        times = [part.times for part in parts if part.times is not None]
        keys = [part.keys for part in parts if part.keys is not None]
        entities = [part.entities for part in parts if part.entities is not None]
        truths = [part.truths for part in parts if part.truths]
        filtered = any(part.unfiltered for part in parts)
        return cls(
            Origins.concat(part.origins for part in parts),
            Ragged.concat([part.values for part in parts]),
            Ragged.concat([part.probs for part in parts]),
            np.concatenate([part.separate for part in parts]),
            np.concatenate([part.named for part in parts]),
            np.concatenate(times) if times else None,
            text.concat(keys) if keys else None,
            {
                start + row: reason
                for start, part in zip(starts, parts, strict=True)
                for row, reason in part.faults.items()
            },
            Ragged.concat(truths) if truths else None,
            Ragged.concat([part.unfiltered or part.values for part in parts]) if filtered else None,
            text.concat(entities) if entities else None,
        )

    def slice(self, start: int, stop: int) -> ParsedRecords:
        first, last = self.values.offsets[[start, stop]]
        return ParsedRecords(
            self.origins.take(np.arange(start, stop)),
            self.values.slice(start, stop),
            self.probs.slice(start, stop),
            self.separate[start:stop],
            self.named[first:last],
            None if self.times is None else self.times[start:stop],
            None if self.keys is None else self.keys[start:stop],
            {row - start: why for row, why in self.faults.items() if start <= row < stop},
            self.truths and self.truths.slice(start, stop),
            self.unfiltered and self.unfiltered.slice(start, stop),
            None if self.entities is None else self.entities[start:stop],
        )


class ColumnMapper:
    """Applies one input's column layout to its tables, and gathers `notes` for the user."""

    def __init__(self, fmt: FileFormat) -> None:
        self.notes: list[str] = []
        self._fmt = fmt
        self._layout = fmt.layout
        self._timestamps = TimestampReader(fmt, self.notes)
        self._alternatives = AlternativeReader(fmt, self.notes)
        self._filter = Filter(fmt)
        self._wants_file = (FILE,) in fmt.layout.fields

    def select(self, table: RecordTable) -> RecordTable:
        """The rows that `--where` and `--filter` keep, with all their columns."""
        table, outcome = self.extend(table)
        return table.filter(outcome.kept)

    def extend(self, table: RecordTable) -> tuple[RecordTable, SqlOutcome]:
        """The table with the columns that come from its path, from SQL and from `--truth-from`.

        No row is dropped. The outcome marks those that `--where` and `--filter` keep.
        """
        table = replace(table, columns=dict(table.columns), faults={})
        columns = table.columns
        for field in self._layout.fields if self._fmt.partition else ():
            if field not in columns and (found := matches(field, self._fmt.partition)):
                cell = pa.scalar(self._fmt.partition[found[0]], pa.string())
                columns[field] = pa.repeat(cell, len(table))
        if self._wants_file and (FILE,) not in columns:
            if (names := table.file_names()) is None:
                name = as_plain_text([self._fmt.name], "", {})
                names = pa.DictionaryArray.from_arrays(np.zeros(len(table), np.int32), name)
            columns[FILE,] = names
        outcome = run_steps(table, self._fmt)
        outcome.kept &= self._filter.rows(table, outcome.failed)
        if self._fmt.given.truth_table:
            join_truths(table, self._fmt)
        return table, outcome

    def identities(self, table: RecordTable, faults: Faults) -> pa.Array:
        """A text for each row that is equal for the rows of one `--item`, key and thing."""
        layout = self._layout
        parts = read_ids(table, layout.item, "--item", faults)
        parts += [as_text(table.column(f), "key", faults) for f in (*layout.key, *layout.entity)]
        return join_cells([*parts, *self.containers(table)]).cast(pa.string()).fill_null("")

    def containers(self, table: RecordTable) -> list[pa.Array]:
        """Each row's message or file, if the table has several. No item or frame spans two."""
        if self._fmt.columns is None:
            return [pa.array(table.source.numbers[table.records]).cast(pa.string())]
        return [] if (files := table.file_names()) is None else [files]

    def empty_rows(self, table: RecordTable) -> Mask:
        """The rows that only say that a frame exists: they have no value and no probability."""
        if NO_ELEMENT in table.columns:
            return to_mask(table.columns[NO_ELEMENT])
        fields = (field for field in (*self._layout.optional, *self._layout.scores) if field)
        empty = np.logical_and.reduce([nulls_of(table.column(field)) for field in fields])
        empty[list(table.row_faults())] = False
        return empty

    def times_and_keys(
        self, table: RecordTable, faults: Faults
    ) -> tuple[Ints | None, pa.Array | None]:
        layout, times, keys = self._layout, None, None
        if layout.time:
            times = self._timestamps.read([table.column(field) for field in layout.time], faults)
        if layout.key:
            keys = join_cells([as_text(table.column(field), "key", faults) for field in layout.key])
        return times, keys

    def shape(self, table: RecordTable) -> ParsedRecords:
        """Read the rows of a table that `select` has given. Those of frames get no time or key."""
        layout, faults = self._layout, table.row_faults()
        values, probs, certain, named = self._alternatives.read(table, faults)
        separate = np.ones_like(certain) if self._fmt.options.independent else certain
        truths = read_truths(table, self._fmt, values, self.notes)
        unfiltered = None
        if (kept := self._filter.alternatives(table, values, faults)) is not None:
            # A separate item that is filtered out goes. An alternative stays as a null, so that
            # softmax and a calibration still count its score.
            stays = kept | ~values.per_cell(separate)
            truths = truths.filter(stays) if truths and layout.occurred else truths
            unfiltered, probs, named = values.filter(stays), probs.filter(stays), named[stays]
            flat = plain(unfiltered.flat)
            values = Ragged(probs.lengths, pc.if_else(kept[stays], flat, None))
        times, keys = (None, None) if layout.frame else self.times_and_keys(table, faults)
        entities = None
        if layout.entity:
            entities = join_cells(read_ids(table, layout.entity, "--entity", faults))
        origins = Origins((table.source, table.records))
        return ParsedRecords(
            origins,
            values,
            probs,
            separate,
            named,
            times,
            keys,
            faults,
            truths,
            unfiltered,
            entities,
        )


def read_ids(
    table: RecordTable, fields: Sequence[Field], flag: str, faults: Faults
) -> list[pa.Array]:
    """The parts of each row's id, as text. A row that has none of them gets a fault."""
    parts = [as_text(table.column(field), flag, faults) for field in fields]
    unnamed = np.logical_and.reduce([nulls_of(part) for part in parts])
    add_fault(unnamed, f"the {flag} column is empty", faults)
    return parts
