"""Suggests input flags for a file that the given flags misread.

A *reading* is one choice of flags. `try_readings` proposes some from the file's first records, and
each gets a *trial*: it is used to read those records, to see whether it fits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import ProbstreamError
from ...job.read_options import ReadOptions
from ..files.listing import is_remote, list_files, open_file
from ..files.ranges import head_of
from ..formats import columnar, conversion, workbook
from ..formats.compression import Decompressor
from ..formats.text.csv_records import double_quotes, split_cells, squeeze_spaces
from ..formats.text.lines import csv_framer
from ..inference.column_names import label_rank
from ..inference.csv_format import sniff_csv
from ..inference.evidence import number
from ..inference.field_samples import json_values
from ..inference.json_format import start_of
from ..inference.offers import Advice, try_readings
from ..inference.text_format import decoded, holds_json
from ..items.builder import ItemBuilder
from ..items.read_result import ReadResult
from ..records.file_format import FileFormat
from ..records.names import MissingColumn, matches
from .inspection import detect_format, inspect_file

_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS = 2000
_MAX_FILES = 10


def advice_for(inputs: Sequence[str], options: ReadOptions, need_time: bool) -> Advice:
    """The readings that fit the first of the inputs' files for which any are found."""
    files = (file for pattern in inputs for file in list_files(pattern, options.beam_flags))
    readable = (file for file in files if is_remote(file) or Path(file).is_file())
    found = (_advice(file, options, need_time) for file in islice(readable, _MAX_FILES))
    return next((advice for advice in found if advice.readings), Advice())


def is_doubtful(fmt: FileFormat) -> bool:
    """Whether the file is read by default names, and a likely score or label goes unused."""
    given, layout = fmt.given, fmt.layout
    if given.value or given.prob or given.dist or given.outcomes or given.certain:
        return False
    if not layout.has_prob:
        return bool(layout.score_warnings(fmt.names))
    unlabelled = not (layout.has_value or matches(layout.dist, fmt.names))
    return unlabelled and any(label_rank(name) > 2 for name in fmt.names)


def warnings_for(path: str, fmt: FileFormat) -> list[str]:
    """Warnings that name other flags for a doubtful file, unless those read it the same way."""
    advice = _advice(path, fmt.given, fmt.need_time)
    prob = (advice.changes or {}).get("prob", "")
    is_same = advice.changes == {"prob": prob} and matches(fmt.layout.prob, [prob])
    return [] if is_same else advice.warnings


def _advice(path: str, options: ReadOptions, need_time: bool) -> Advice:
    """The readings that fit one file. A file that cannot be sampled has none."""
    try:
        with open_file(path, options.beam_flags) as file:
            given, records = _sample(file, FileFormat(path, "", options, need_time))
        return try_readings(options, given, records, need_time, partial(_trial, path, need_time))
    except (ProbstreamError, RecursionError):
        return Advice()


def _trial(path: str, need_time: bool, options: ReadOptions) -> ReadResult:
    """Read the file's first records with the given options."""
    batches = [ReadResult.empty(need_time)]
    for file_range in inspect_file(path, path, options, need_time, split_bytes=1 << 62):
        builder = ItemBuilder(file_range.fmt)
        for table in file_range.tables(_SAMPLE_BYTES, first_block=1 << 16):
            batches.append(builder.add(table))
            if sum(batch.counts.used + batch.counts.rejected for batch in batches) >= _SAMPLE_ROWS:
                break
        batches.append(builder.finish())
    return ReadResult.concat(batches)


def _sample(file: IO[bytes], blank: FileFormat) -> tuple[ReadOptions, list[Any]]:
    """The file's first records with all their fields, and the options needed to parse them."""
    given, kind = blank.given, detect_format(file, blank)
    if kind in columnar.KINDS:
        with columnar.explain_errors(blank.name):
            return given, columnar.first_rows(kind, file, _SAMPLE_ROWS)
    if kind == "workbook":
        heads = (text[:_SAMPLE_BYTES] for _, text in workbook.sheets(file, given.sheet))
        head = next(filter(bytes.strip, heads), b"")
    elif kind in conversion.KINDS:
        head = conversion.head(kind, blank.name, file, _SAMPLE_BYTES)
    else:
        head = head_of(file, Decompressor(blank.name, kind), _SAMPLE_BYTES)
    complete = len(head) < _SAMPLE_BYTES
    fmt, text = decoded(blank, head, complete)
    if kind in conversion.KINDS or holds_json(fmt, text):
        values = json_values(text[start_of(text) :].decode(errors="replace"))
        return given, list(islice(values, _SAMPLE_ROWS))
    return _rows(fmt, text, complete)


def _rows(fmt: FileFormat, text: bytes, complete: bool) -> tuple[ReadOptions, list[Any]]:
    """The first rows of a table by column name, and the options, which may gain `no_header`."""
    try:
        found = sniff_csv(fmt, text, complete)
        # A first row that holds a fraction is a record, not a header.
        is_data = found and any((number(name) or 0) % 1 for name in found.columns or ())
    except MissingColumn:  # The first row ends in numbers.
        found, is_data = None, True
    if is_data:
        return _rows(replace(fmt, given=replace(fmt.given, no_header=True)), text, complete)
    if found is None:
        return fmt.given, []
    separator, quote = found.options.separator or ",", found.options.quote
    text = squeeze_spaces(text) if separator == " " else text
    if (chunk := csv_framer("", separator, quote).feed(text, complete)) is None:
        return fmt.given, []
    lines = chunk.records(np.flatnonzero(chunk.numbers >= found.first_line)[:_SAMPLE_ROWS])
    lines = map(double_quotes, lines) if quote == "backslash" else lines
    rows = (split_cells(line.decode(errors="replace"), separator, quote) for line in lines)
    return fmt.given, [dict(zip(found.columns or (), row, strict=False)) for row in rows]
