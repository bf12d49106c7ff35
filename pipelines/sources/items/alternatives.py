"""Reads each row's alternatives, as values and scores, from columns of any record shape."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Mask
from ...text import counted
from ..fields import text
from ..fields.distributions import as_distributions, from_label_columns
from ..fields.numbers import as_probabilities, normalize_values
from ..fields.ragged import Ragged, as_lists, nulls_of, open_literals
from ..fields.text import add_fault, as_text
from ..fields.vectors import name_classes, open_vectors, positions
from ..records.file_format import FileFormat
from ..records.names import Field, glob_names, join_path, name_key, parent
from ..records.table import Column, Faults, RecordTable

_ENOUGH_SCORES = 20
"""How many scores must all be small before `--percent` is questioned."""


class Alternatives(NamedTuple):
    """Each row's values and scores, in lists of equal length.

    `certain` marks the rows that list values with no probabilities, each of which is an item.
    `named` marks the values that are names (a map's keys, `--outcomes` or `--classes`), and not
    cells.
    """

    values: Ragged
    probs: Ragged
    certain: Mask
    named: Mask


class AlternativeReader:
    """Reads the alternatives of one input, and appends what the user should know to `notes`."""

    def __init__(self, fmt: FileFormat, notes: list[str]) -> None:
        self._fmt = fmt
        self._layout = fmt.layout
        self._options = fmt.options
        self._notes = notes

    def read(self, table: RecordTable, faults: Faults) -> Alternatives:
        found = (self._outcomes if self._layout.outcomes else self._by_record)(table, faults)
        if not self._options.classes:
            return found
        values, named = name_classes(found.values, self._options.classes, faults)
        return found._replace(values=values, named=found.named | named)

    def _outcomes(self, table: RecordTable, faults: Faults) -> Alternatives:
        """Read one probability column for each outcome."""
        fields, labels = zip(*self._layout.outcomes, strict=True)
        columns = []
        for field in fields:
            column = table.column(field)
            if isinstance(column, list) or not text.is_number(column.type):
                column = as_text(column, "probability", faults)
            numbers = as_probabilities(column, self._options.percent, faults)
            columns.append(pa.array(numbers, mask=np.isnan(numbers)))
        values, probs = from_label_columns(labels, columns)
        add_fault(values.lengths == 0, "the probability is missing", faults)
        if any(row not in faults for row in np.flatnonzero(values.lengths < len(fields)).tolist()):
            self._notes.append("an empty --outcomes cell beside filled ones is read as 0")
        self._note_new_outcomes(table)
        named = np.ones(len(values.flat), bool)
        return Alternatives(values, probs, np.zeros(len(table), bool), named)

    def _by_record(self, table: RecordTable, faults: Faults) -> Alternatives:
        """Read each record by the fields that it has: its `dist`, or else its value and `prob`."""
        layout = self._layout
        # `paired` rows have a value or a probability field. `mapped` rows are read from `dist`.
        paired = np.logical_or.reduce([table.has(field) for pair in layout.pairs for field in pair])
        mapped = table.has(layout.dist)
        if mapped.any():
            mapped = mapped & ~(paired & nulls_of(table.column(layout.dist)))
        if not (known := paired | mapped).all():
            names = ", ".join(field[0] for field in layout.optional if field)
            add_fault(~known, f"the record has none of the fields {names}", faults)
        if not mapped.any():
            values, probs, certain = self._pairs(table, paired, faults)
            return Alternatives(values, probs, certain, np.zeros(len(values.flat), bool))
        found: Faults = {}
        values, probs, named = as_distributions(table.column(layout.dist), found)
        probs, certain = self._probabilities(probs, found), np.zeros(len(table), bool)
        if not mapped.all():
            others: Faults = {}
            own_values, own_probs, certain = self._pairs(table, paired & ~mapped, others)
            values, probs = own_values.replace(mapped, values), own_probs.replace(mapped, probs)
            found |= {row: reason for row, reason in others.items() if not mapped[row]}
        faults |= found | faults
        return Alternatives(values, probs, certain, values.per_cell(named & mapped))

    def _pairs(self, table: RecordTable, rows: Mask, faults: Faults) -> tuple[Ragged, Ragged, Mask]:
        """Read every pair of a value and a probability column, side by side."""
        parts = [self._pair(table, *pair, rows, faults) for pair in self._layout.pairs]
        values, probs, certain = zip(*parts, strict=True)
        return Ragged.beside(values), Ragged.beside(probs), certain[0]

    def _pair(
        self, table: RecordTable, value: Field, prob: Field, rows: Mask, faults: Faults
    ) -> tuple[Ragged, Ragged, Mask]:
        """The values, the scores and the `certain` mask from two columns. Either may be missing."""
        layout = self._layout
        scores, indices = open_vectors(open_literals(table.column(prob)))
        given = as_lists(scores, "probability", faults)
        none = np.zeros(len(table), bool)
        certain = none if layout.has_prob else rows & ~table.has(prob)
        # Beside a single probability, `[UNK]` and `[0, 5]` are labels.
        opened = given.listed if self._options.labels else given.listed | certain
        lists = as_lists(open_literals(self._values(table, value, faults), opened), "value", faults)
        values, probs = lists.cells, self._probabilities(given.cells, faults)

        # Complete each row: positions for no value column, nulls for a null value, ones for no
        # probability column, and NaN for a null probability.
        width = np.where(given.null, 1, probs.lengths) if lists.null.any() else probs.lengths
        unnamed = none if layout.has_value else ~table.has(value)
        if unnamed.any():
            unfit: Faults = {}
            places = positions(width, indices, len(self._options.classes), unfit)
            values = values.replace(unnamed, places)
            faults |= {row: reason for row, reason in unfit.items() if unnamed[row]} | faults
        values = values.fill(lists.null & ~unnamed, None, width)
        probs = probs.fill(certain, 1.0, values.lengths)
        probs = probs.fill(given.null & ~certain, np.nan, values.lengths)
        if (unequal := values.lengths != probs.lengths).any():
            for row in np.flatnonzero(unequal).tolist():
                left = counted(values.lengths[row], "value")
                right = counted(probs.lengths[row], "probability", "probabilities")
                faults.setdefault(row, f"lists of unequal length: {left} and {right}")
            probs = probs.fill(unequal, 0.0, values.lengths)
        self._note_certainty(table, certain)
        if self._options.scale in ("log", "logit"):
            add_fault(certain, "the probability is missing", faults)
        return values, probs, certain & lists.listed

    def _values(self, table: RecordTable, field: Field, faults: Faults) -> Column:
        """A column of values. In CSV, which has no types, its numbers are normalized."""
        column = table.column(field)
        if self._fmt.format != "csv" or self._options.labels:
            return column
        return normalize_values(column, self._options.decimal, faults)

    def _probabilities(self, probs: Ragged, faults: Faults) -> Ragged:
        cells: Faults = {}
        flat = as_probabilities(probs.flat, self._options.percent, cells)
        probs.add_cell_faults(cells, faults)
        if self._options.percent and len(flat) >= _ENOUGH_SCORES and 0 < flat.max() <= 0.01:
            self._notes.append("warning: no probability is above 1%; is --percent right?")
        return Ragged(probs.lengths, pa.array(flat))

    def _note_certainty(self, table: RecordTable, certain: Mask) -> None:
        """Warn if rows count as certain while a probability field appears later in a JSON file."""
        layout = self._layout
        if layout.has_prob or self._options.certain:
            return
        if certain.any():
            self._notes += layout.score_warnings(set(table.names).difference(self._fmt.names))
        if table.has(layout.prob).any() and (certain.any() or self._fmt.columns is not None):
            self._notes.append(
                "warning: only some records have a probability, and the others count as certain; "
                "name it with --prob to reject them"
            )

    def _note_new_outcomes(self, table: RecordTable) -> None:
        """Warn of a field that an `--outcomes` wildcard matches, but that the sample lacked."""
        known = set(map(name_key, self._fmt.names))
        for pattern in (name for name, _ in self._options.outcomes if "*" in name):
            paths = (pattern, join_path(parent(self._layout.outcomes[0][0][0]), pattern))
            matching = (name for path in paths for name in glob_names(path, table.names))
            if new := [name for name in matching if name_key(name) not in known]:
                self._notes.append(
                    f"warning: {new[0]!r} first appears too late for {pattern!r} to match it, "
                    "and is left out; move a record that has it to the top"
                )
