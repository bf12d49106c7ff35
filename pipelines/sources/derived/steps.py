"""Runs the `--derive` and `--filter` expressions of one input over its tables, in order."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ....sketches.kernels.arrays import Mask
from ..fields.text import pc, to_mask
from ..records.file_format import FileFormat
from ..records.names import Field
from ..records.table import Column, RecordTable
from .evaluator import evaluate


@dataclass
class SqlOutcome:
    """What the expressions found in one table, beside the columns that they added to it.

    Attributes:
        kept: The rows that no filter has dropped. A filter that fails does not drop its row.
        failed: For each derived column, the rows in which it, or one that it reads, has failed.
        type_error: The reason, if an expression failed on every row because of its cells' types.
        numbers: The input's columns whose text was read as numbers.
        dates: The input's columns whose text was read as dates.
    """

    kept: Mask
    failed: dict[Field, Mask] = field(default_factory=dict)
    type_error: str | None = None
    numbers: list[Column] = field(default_factory=list)
    dates: list[Column] = field(default_factory=list)


def run_steps(table: RecordTable, fmt: FileFormat) -> SqlOutcome:
    """Add the derived columns to the table, and to its `faults` the records on which SQL fails."""
    outcome = SqlOutcome(np.ones(len(table), bool))
    for step in fmt.layout.steps if len(table) else ():
        columns = {name: table.column(source) for name, source in step.inputs.items()}
        found = evaluate(step.expression, columns, len(table), fmt, is_filter=not step.field)
        failed = np.zeros(len(table), bool)
        failed[list(found.faults)] = True
        for source in step.inputs.values():
            failed |= outcome.failed.get(source, False)
        for row, reason in found.faults.items():
            table.faults.setdefault(int(table.records[row]), reason)
        if step.field:  # A derived column. A filter has no field.
            table.columns[step.field], outcome.failed[step.field] = found.values, failed
        else:
            outcome.kept &= failed | to_mask(pc.cast(found.values, "bool"))
        if found.mistyped == len(table):
            outcome.type_error = outcome.type_error or found.faults[0]
        outcome.numbers += [columns[name] for name in sorted(found.numbers)]
        outcome.dates += [columns[name] for name in sorted(found.dates)]
    return outcome
