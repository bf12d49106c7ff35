"""Reads the file of `--truth-from`, in any input format, before the job starts."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import ProbstreamError, UsageError
from ...job.read_options import ReadOptions
from ...text import counted, say
from ..derived.truth_join import id_texts, pack
from ..fields.numbers import normalize_values
from ..fields.text import as_plain_text, cell_text, excerpt, plain
from ..files.listing import is_remote
from ..files.ranges import FileRange
from ..items.column_mapper import ColumnMapper
from ..records.file_format import FileFormat
from ..records.origins import Origins
from ..records.table import Column, Faults
from .inspection import inspect_file

_MAX_NAMED = 10
"""How many bad rows are named one by one."""

_Labels = tuple[str | None, ...]
"""One row's cell in each column of truth."""


def with_truth_table(options: ReadOptions) -> ReadOptions:
    """The options with the rows of `--truth-from` in them. Bad rows are left out, and named."""
    if not (name := options.truth_from) or options.truth_table:
        return options
    columns = (options.truth,) if options.truth else options.occurred
    problems: list[str] = []
    labels_by_id: dict[str, _Labels] = {}
    conflicting = set()
    for file_range in _inspect(name, columns, options):
        for one, labels, origins, row in _labelled_rows(file_range, problems):
            if labels_by_id.setdefault(one, labels) != labels:
                conflicting.add(one)
                (origin,) = origins.take(np.array([row]))
                problems.append(
                    f"{origin.place}: an earlier row gives the id {excerpt(one)} another label, "
                    "so neither is used"
                )
    for problem in problems[:_MAX_NAMED]:
        say(f"warning: {problem}")
    if len(problems) > _MAX_NAMED:
        say(f"warning: {name} has {counted(len(problems) - _MAX_NAMED, 'more bad row')}")
    ids = [one for one in labels_by_id if one not in conflicting]
    say(f"{name}: labels for {counted(len(ids), 'id')}")
    cells = ([labels_by_id[one][column] for one in ids] for column in range(len(columns)))
    return replace(options, truth_table=pack(ids, [_typed(own, options) for own in cells]))


def _inspect(name: str, columns: tuple[str, ...], options: ReadOptions) -> list[FileRange]:
    """The file as one range, whose layout has the id and then the truth's columns as its key."""
    if not is_remote(name) and not Path(name).is_file():
        raise UsageError(f"--truth-from takes a file, and {name} is none")
    own = ReadOptions(
        key=(options.id or "", *columns),
        value=columns[0],
        certain=True,
        labels=options.labels or not options.truth,
        decimal=options.decimal,
        beam_flags=options.beam_flags,
    )
    try:
        return inspect_file(name, name, own, need_time=False, split_bytes=1 << 62)
    except ProbstreamError as error:
        cause = str(error).replace(" (--value)", "").replace(" (--key)", "")
        raise UsageError(f"{name} (--truth-from): {cause}") from None


def _labelled_rows(
    file_range: FileRange, problems: list[str]
) -> Iterator[tuple[str, _Labels, Origins, int]]:
    """The id and the labels of each good row that has any, and where that row is in `Origins`."""
    fmt = file_range.fmt
    id_field, *fields = fmt.layout.key
    for table in map(ColumnMapper(fmt).select, file_range.tables()):
        faults: Faults = {}
        ids, origins = id_texts(table.column(id_field)), Origins((table.source, table.records))
        columns = [_label_texts(table.column(field), fmt, faults) for field in fields]
        for row, (one, *labels) in enumerate(zip(ids.to_pylist(), *columns, strict=True)):
            if row not in faults and any(labels):
                if one:
                    yield one, tuple(labels), origins, row
                else:
                    faults[row] = "the row has no id"
        bad = table.broken | {int(table.records[row]): why for row, why in faults.items()}
        places = table.source.describe(np.array(sorted(bad), np.int64)) if bad else ()
        problems += [
            f"{origin.place}: {bad[record]}, so it is left out"
            for origin, record in zip(places, sorted(bad), strict=True)
        ]


def _label_texts(column: Column, fmt: FileFormat, faults: Faults) -> list[str | None]:
    """A column's cells as text, with numbers in plain notation and lists as JSON."""
    if isinstance(column, list) or pa.types.is_nested(column.type):
        cells = column if isinstance(column, list) else column.to_pylist()
        column = [json.dumps(c, default=cell_text) if type(c) is list else c for c in cells]
    elif fmt.format == "csv" and not fmt.options.labels:
        column = plain(normalize_values(column, fmt.options.decimal, faults))
    return as_plain_text(column, "the truth", faults).to_pylist()


def _typed(cells: list[Any], options: ReadOptions) -> pa.Array:
    """Fractions become numbers, which the input's own decimal mark then cannot change."""
    texts = pa.array(cells, pa.string())
    if options.truth and not options.labels and any("." in cell for cell in cells):
        with contextlib.suppress(pa.ArrowInvalid):
            return texts.cast(pa.float64())
    return texts
