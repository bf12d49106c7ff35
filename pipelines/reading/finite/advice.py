"""Flags that would read a file which the given ones do not. Each offer is first tried on it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import IO, Any

import numpy as np

from ...errors import ProbstreamError
from ...results.tally import Tally
from ..files.listing import open_file
from ..files.stretch import head_of
from ..formats import columnar, conversion, workbook
from ..formats.compression import Inflater
from ..formats.text.csv_records import doubled, split_cells, squeezed
from ..formats.text.lines import csv_framer
from ..guessing.csv_form import spaced_form, table_form
from ..guessing.json_form import start_of
from ..guessing.leaves import json_values
from ..guessing.offers import best_changes
from ..guessing.proposals import Changes
from ..guessing.text_form import decoded, holds_json
from ..items.from_rows import Assembler
from ..options import ReadOptions
from ..records.form import Form
from ..records.names import MissingColumn
from .cutting import kind_of, survey

_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS = 2000


def advise(path: str, options: ReadOptions, need_time: bool) -> Changes | None:
    """The changes to the options under which most of the file's first records are used."""
    try:
        with open_file(path) as file:
            given, records = _sample(file, Form(path, "", options, need_time))
    except (ProbstreamError, RecursionError):
        return None
    return best_changes(options, given, records, need_time, partial(_trial, path, need_time))


def _trial(path: str, need_time: bool, options: ReadOptions) -> Tally:
    tally = Tally()
    for stretch in survey(path, path, options, need_time, split_bytes=1 << 62):
        assembler = Assembler(stretch.form)
        for table in stretch.tables(_SAMPLE_BYTES):
            tally.add(assembler.add(table).tally)
            if tally.used + tally.rejected >= _SAMPLE_ROWS:
                break
        tally.add(assembler.finish().tally)
    return tally


def _sample(file: IO[bytes], blank: Form) -> tuple[ReadOptions, list[Any]]:
    """The first records with all their fields, and the options that it takes to see them."""
    given, kind = blank.given, kind_of(file, blank)
    if kind in columnar.KINDS:
        with columnar.explained(blank.name):
            return given, columnar.first_rows(kind, file, _SAMPLE_ROWS)
    if kind == "workbook":
        heads = (text[:_SAMPLE_BYTES] for _, text in workbook.sheets(file, given.sheet))
        head = next(filter(bytes.strip, heads), b"")
    elif kind in conversion.KINDS:
        head = conversion.as_lines(kind, blank.name, file).read(_SAMPLE_BYTES)
    else:
        head = head_of(file, Inflater(blank.name, kind), _SAMPLE_BYTES)
    complete = len(head) < _SAMPLE_BYTES
    form, text = decoded(blank, head, complete)
    if kind in conversion.KINDS or holds_json(form, text):
        values = json_values(text[start_of(text) :].decode(errors="replace"))
        return given, list(islice(values, _SAMPLE_ROWS))
    return _rows(form, text, complete)


def _rows(form: Form, text: bytes, complete: bool) -> tuple[ReadOptions, list[Any]]:
    try:
        found = table_form(form, text, complete)
        if found and len(found.columns or ()) == 1 and not form.given.separator:
            found = spaced_form(form, text, complete) or found
    except MissingColumn:  # The first row holds numbers.
        return _rows(replace(form, given=replace(form.given, no_header=True)), text, complete)
    if found is None:
        return form.given, []
    separator, quote = found.options.separator or ",", found.options.quote
    chunk = csv_framer("", separator, quote).feed(
        squeezed(text) if separator == " " else text, complete
    )
    lines = (
        [] if chunk is None else chunk.records(np.flatnonzero(chunk.numbers >= found.first_line))
    )
    lines = [doubled(line) if quote == "backslash" else line for line in lines[:_SAMPLE_ROWS]]
    rows = (split_cells(line.decode(errors="replace"), separator, quote) for line in lines)
    return form.given, [dict(zip(found.columns or (), row, strict=False)) for row in rows]
