"""From a table's columns to each row's time, key and alternatives."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, Mask
from ..cells import text
from ..cells.distributions import as_distributions, side_by_side
from ..cells.instants import Instants
from ..cells.numbers import as_probabilities, respell_values
from ..cells.ragged import Ragged, as_lists, nulls_of, open_literals
from ..cells.text import as_text, blame, flags, joined, pc
from ..records.form import Form
from ..records.origins import Origins
from ..records.roles import Field, matches
from ..records.table import Column, Faults, Table

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?", re.ASCII)
_TELLING = 20


@dataclass
class Rows:
    """Values and probabilities have equal lengths. In `separate` rows each value is an item."""

    origins: Origins
    values: Ragged
    probs: Ragged
    separate: Mask
    times: Ints | None
    keys: pa.Array | None
    faults: Faults

    def __len__(self) -> int:
        return len(self.separate)

    @classmethod
    def concat(cls, parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *map(len, parts[:-1])]).tolist()
        times = [part.times for part in parts if part.times is not None]
        keys = [part.keys for part in parts if part.keys is not None]
        return cls(
            Origins.concat(part.origins for part in parts),
            Ragged.concat([part.values for part in parts]),
            Ragged.concat([part.probs for part in parts]),
            np.concatenate([part.separate for part in parts]),
            np.concatenate(times) if times else None,
            text.concat(keys) if keys else None,
            {
                start + row: reason
                for start, part in zip(starts, parts, strict=True)
                for row, reason in part.faults.items()
            },
        )

    def slice(self, start: int, stop: int) -> Rows:
        return Rows(
            self.origins.take(np.arange(start, stop)),
            self.values.slice(start, stop),
            self.probs.slice(start, stop),
            self.separate[start:stop],
            None if self.times is None else self.times[start:stop],
            None if self.keys is None else self.keys[start:stop],
            {row - start: why for row, why in self.faults.items() if start <= row < stop},
        )


class Shaper:
    """Applies one file's form to its tables, and gathers `notes` for the user."""

    def __init__(self, form: Form) -> None:
        self.notes: list[str] = []
        self._form = form
        self._layout = form.layout
        self._options = form.options
        self._instants = Instants(form, self.notes)

    def select(self, table: Table) -> Table:
        """The rows that `--where` keeps, with the columns that the file's folders give."""
        columns = dict(table.columns)
        for field in self._layout.fields if self._form.partition else ():
            if field not in columns and (found := matches(field, self._form.partition)):
                cell = pa.scalar(self._form.partition[found[0]], pa.string())
                columns[field] = pa.repeat(cell, len(table))
        table = replace(table, columns=columns)
        wanted: dict[Field, list[str]] = defaultdict(list)
        for field, cell in self._layout.where:
            wanted[field].append(cell)
        for field, cells in wanted.items():
            table = table.filter(_equals_any(table, field, cells))
        return table

    def identities(self, table: Table, faults: Faults) -> pa.Array:
        """Text that is equal for the rows of one `--item`. They must share their key, too."""
        parts = [as_text(table.column(field), "--item", faults) for field in self._layout.item]
        unnamed = np.logical_and.reduce([nulls_of(part) for part in parts])
        blame(unnamed, "the --item column is empty", faults)
        parts += [as_text(table.column(field), "key", faults) for field in self._layout.key]
        return joined(parts).cast(pa.string()).fill_null("")

    def shape(self, table: Table) -> Rows:
        layout, faults = self._layout, {}
        read = self._outcomes if layout.outcomes else self._alternatives
        values, probs, certain = read(table, faults)
        times = keys = None
        if layout.time:
            times = self._instants.read([table.column(field) for field in layout.time], faults)
        if layout.key:
            keys = joined([as_text(table.column(field), "key", faults) for field in layout.key])
        separate = np.ones_like(certain) if self._options.independent else certain
        return Rows(
            Origins((table.source, table.records)), values, probs, separate, times, keys, faults
        )

    def _outcomes(self, table: Table, faults: Faults) -> tuple[Ragged, Ragged, Mask]:
        fields, labels = zip(*self._layout.outcomes, strict=True)
        columns = []
        for field in fields:
            column = table.column(field)
            if isinstance(column, list) or not text.is_number(column.type):
                column = as_text(column, "probability", faults)
            numbers = as_probabilities(column, self._options.percent, faults)
            columns.append(pa.array(numbers, mask=np.isnan(numbers)))
        values, probs = side_by_side(labels, columns)
        blame(values.lengths == 0, "the probability is missing", faults)
        if any(row not in faults for row in np.flatnonzero(values.lengths < len(fields)).tolist()):
            self.notes.append("an empty --outcomes cell beside filled ones is read as 0")
        return values, probs, np.zeros(len(table), bool)

    def _alternatives(self, table: Table, faults: Faults) -> tuple[Ragged, Ragged, Mask]:
        layout = self._layout
        paired = table.has(layout.value) | table.has(layout.prob)
        mapped = table.has(layout.dist)
        if mapped.any():
            mapped = mapped & ~(paired & nulls_of(table.column(layout.dist)))
        if not (known := paired | mapped).all():
            names = ", ".join(
                field[0] for field in (layout.value, layout.prob, layout.dist) if field
            )
            blame(~known, f"the record has none of the fields {names}", faults)
        if not mapped.any():
            return self._pairs(table, paired, faults)
        found: Faults = {}
        values, probs = as_distributions(table.column(layout.dist), found)
        probs = self._probabilities(probs, found)
        certain = np.zeros(len(table), bool)
        if not mapped.all():
            others: Faults = {}
            own_values, own_probs, certain = self._pairs(table, paired & ~mapped, others)
            values, probs = own_values.replace(mapped, values), own_probs.replace(mapped, probs)
            found |= {row: reason for row, reason in others.items() if not mapped[row]}
        faults |= found | faults
        return values, probs, certain

    def _pairs(self, table: Table, rows: Mask, faults: Faults) -> tuple[Ragged, Ragged, Mask]:
        """From a value and a probability column, either of which may be missing."""
        layout = self._layout
        given = as_lists(open_literals(table.column(layout.prob)), "probability", faults)
        none = np.zeros(len(table), bool)
        certain = none if layout.has_prob else rows & ~table.has(layout.prob)
        # Beside a single probability, `[UNK]` and `[0, 5]` are labels.
        opened = given.listed if self._options.labels else given.listed | certain
        named = as_lists(open_literals(self._values(table, faults), opened), "value", faults)
        values, probs = named.cells, self._probabilities(given.cells, faults)

        width = np.where(given.null, 1, probs.lengths) if named.null.any() else probs.lengths
        unnamed = none if layout.has_value else ~table.has(layout.value)
        values = values.fill(unnamed, 1, width).fill(named.null & ~unnamed, None, width)
        probs = probs.fill(certain, 1.0, values.lengths)
        probs = probs.fill(given.null & ~certain, np.nan, values.lengths)
        if (unequal := values.lengths != probs.lengths).any():
            for row in np.flatnonzero(unequal).tolist():
                counts = f"{values.lengths[row]} values and {probs.lengths[row]} probabilities"
                faults.setdefault(row, f"lists of unequal length: {counts}")
            probs = probs.fill(unequal, 0.0, values.lengths)
        self._note_certainty(table, certain)
        return values, probs, certain & named.listed

    def _values(self, table: Table, faults: Faults) -> Column:
        """Only tables, which have no types, need their numbers told from labels here."""
        column = table.column(self._layout.value)
        if self._form.format != "csv" or self._options.labels:
            return column
        return respell_values(column, self._options.decimal, faults)

    def _probabilities(self, probs: Ragged, faults: Faults) -> Ragged:
        cells: Faults = {}
        flat = as_probabilities(probs.flat, self._options.percent, cells)
        probs.blame(cells, faults)
        if self._options.percent and len(flat) >= _TELLING and 0 < flat.max() <= 0.01:
            self.notes.append("warning: no probability is above 1%; is --percent right?")
        return Ragged(probs.lengths, pa.array(flat))

    def _note_certainty(self, table: Table, certain: Mask) -> None:
        """JSON may bring fields that the beginning of the file did not have."""
        layout = self._layout
        if layout.has_prob or self._options.certain:
            return
        if certain.any():
            self.notes += layout.passed_over(set(table.names).difference(self._form.names))
        if table.has(layout.prob).any() and (certain.any() or self._form.columns is not None):
            self.notes.append(
                "warning: only some records have a probability, and the others count as certain; "
                "name it with --prob to reject them"
            )


def _equals_any(table: Table, field: Field, wanted: list[str]) -> Mask:
    """Equal as text, or as plain numbers: `1` is `1.0`, but not `001`."""
    column = table.column(field)
    if not isinstance(column, list) and column.type == pa.float32():
        column = column.cast(pa.string())  # Widened, 0.1 would be 0.10000000149.
    cells = text.as_plain_text(column, "--where", {}).fill_null("")
    spellings = list(wanted)
    for cell in wanted:
        if _PLAIN_NUMBER.fullmatch(cell):
            short = cell.rstrip("0").rstrip(".") if "." in cell else cell
            point = short if "." in short else f"{short}."
            spellings += [short, *(point + "0" * zeros for zeros in range(1, 19))]
        elif cell.lower() in ("true", "false"):
            spellings += [cell.lower(), cell.upper(), cell.title()]
    return flags(pc.is_in(cells, pa.array(spellings, pa.string())))
