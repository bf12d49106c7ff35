"""Inspects one file before the job starts: infers its format, and divides it into ranges.

An `unknown` format holds the file's name and the user's options, and nothing inferred yet.
A file's `packing` is what `detect_format` finds: None for plain text.
"""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import IO, Any

import pyarrow as pa

from ...errors import UsageError
from ...job.read_options import ReadOptions
from ..files.like_files import FormatCache
from ..files.listing import open_file, partition_of
from ..files.ranges import FileRange, head_of
from ..formats import columnar, conversion, npy, pandas_json, workbook
from ..formats.compression import Decompressor, compression_of
from ..formats.magic import binary_format
from ..formats.text.csv_records import is_total, split_cells
from ..formats.text.encodings import is_utf8
from ..formats.text.json_schema import paths
from ..formats.text.reader import line_framer
from ..inference.json_format import is_one_object
from ..inference.notation import check_scale, infer_notation
from ..inference.text_format import sniff
from ..limits import MAX_ELEMENTS, MAX_RECORD_BYTES
from ..records.file_format import FileFormat
from ..records.names import MissingColumn

_SAMPLES = (1 << 14, 1 << 20, MAX_RECORD_BYTES + (1 << 20))
"""The sizes of the samples, in bytes, that a file's format is inferred from."""
_EARLY_TABLES = 5
_SCAN_BYTES = 1 << 19
_TAIL_BYTES = 1 << 10

_Cut = tuple[int, int, int]
"""Where a range begins: its `start`, its first line or row, and the bytes of the file before it."""


def detect_format(file: IO[bytes], unknown: FileFormat) -> str | None:
    """The file's binary format, `frame` for a pandas table, its compression or None."""
    kind = binary_format(head := file.read(16))
    if kind is None:
        kind = compression_of(head)
        head = head_of(file, Decompressor(unknown.name, kind), _SAMPLES[0])
        may_be_json = unknown.given.records is None and unknown.given.input_format in (None, "json")
        likely = may_be_json and pandas_json.may_be_frame(head, unknown.given.no_header)
        if likely and pandas_json.is_frame(pandas_json.load(unknown.name, file)):
            kind = "frame"
    file.seek(0)
    return kind


def inspect_file(
    path: str, name: str, options: ReadOptions, need_time: bool, split_bytes: int
) -> list[FileRange]:
    """The file's ranges, of about `split_bytes` each, or none if it holds no records.

    `path` is where to read the file, which may be a copy, and `name` is what the user called it.
    """
    unknown = FileFormat(name, "", options, need_time, partition=partition_of(name))
    with open_file(path, options.beam_flags) as file:
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        packing = detect_format(file, unknown)
        if packing == "npy":
            unknown = unknown.guess(npy.note_on_arrays(file))
        if packing in columnar.KINDS:
            return _columnar_ranges(
                file, FileRange(path, replace(unknown, format=packing), size), split_bytes
            )
        if packing == "workbook":
            fmt = _sniff_sheets(file, unknown)
        elif packing in conversion.KINDS:
            head = conversion.head(packing, name, file, 2 * _SAMPLES[1])
            given = replace(options, input_format="jsonl", encoding="utf-8")
            fmt = _sniff_text(io.BytesIO(head), None, replace(unknown, given=given))
        else:
            fmt = _sniff_text(file, packing, unknown)
        if fmt is None:
            return []
        if not packing:
            file.seek(max(0, size - _TAIL_BYTES))
            fmt = _warn_of_totals(fmt, file.read())
        whole = _with_notation(FileRange(path, fmt, size, packing))
        if packing or fmt.format == "json" or not is_utf8(fmt.options.encoding):
            return [whole]
        return _split_at(whole, _text_cuts(file, whole, split_bytes) if size > split_bytes else [])


class Inspector:
    """Inspects many files with the same options, and small ones that are alike only once."""

    def __init__(self, options: ReadOptions, need_time: bool, split_bytes: int) -> None:
        self.options, self.need_time, self._split_bytes = options, need_time, split_bytes
        self._formats = FormatCache(options)

    def inspect(self, path: str, name: str, data: bytes | None) -> list[FileRange]:
        """As `inspect_file`. `data` is the whole file, if it is small."""
        alone = partial(inspect_file, path, name, self.options, self.need_time, self._split_bytes)
        # The cache compares files by their structure, in which pandas' tables resemble other JSON.
        if data is None or len(data) > self._split_bytes or pandas_json.may_be_frame(data, True):
            return alone()
        ranges: list[FileRange] = []

        def singly() -> FileFormat | None:
            ranges.extend(alone())
            return ranges[0].fmt if ranges else None

        fmt, family, _ = self._formats.infer(name, data, singly)
        return ranges or ([FileRange(path, fmt, len(data), family=family)] if fmt else [])


def check_scores(file_range: FileRange) -> FileRange:
    """Refuse log-probabilities that are not declared, and add any warning about the scores."""
    tables = islice(file_range.tables(_SAMPLES[1], first_block=_SAMPLES[0]), _EARLY_TABLES)
    if file_range.fmt.layout.has_prob and (first := next(filter(len, tables), None)):
        return replace(file_range, fmt=check_scale(file_range.fmt, first))
    return file_range


def _with_notation(file_range: FileRange) -> FileRange:
    """The range, with the notation of its numbers and times inferred from its first records."""
    fmt = file_range.fmt
    _ = fmt.layout  # Raises if a column is missing.
    if fmt.format == "csv" or fmt.layout.time or fmt.layout.steps:
        fmt = infer_notation(fmt, file_range.tables(_SAMPLES[1], first_block=_SAMPLES[0]))
    return replace(file_range, fmt=fmt)


def _sniff_text(file: IO[bytes], compression: str | None, unknown: FileFormat) -> FileFormat | None:
    """Infer a text file's format, or None if it is empty.

    A larger sample is read only if a smaller one lacks a record or a column.
    """

    def sample(size: int) -> bytes:
        return head_of(file, Decompressor(unknown.name, compression), size)

    for size in _SAMPLES:
        head = sample(size)
        complete = len(head) < size
        try:
            fmt = sniff(unknown, head, complete or size == _SAMPLES[-1])
        except MissingColumn:
            if complete or size == _SAMPLES[-1]:
                raise
            # A document's own fields may come after its list, which must then fit in one record.
            if size > _SAMPLES[0] and not (
                is_one_object(head) and sample(_SAMPLES[-1]).count(b"{") <= MAX_ELEMENTS
            ):
                raise
        else:
            # Whether tabs come with quoting shows only where there is a quote.
            early = fmt and size == _SAMPLES[0] and fmt.options.separator == "\t"
            if complete or (fmt is not None and not early):
                return fmt
    raise UsageError(f"found no record in the first {MAX_RECORD_BYTES >> 20} MiB, a record's limit")


def _sniff_sheets(file: IO[bytes], unknown: FileFormat) -> FileFormat | None:
    """Infer the format of the first sheet that has the job's columns, or None if all are empty."""
    given = replace(
        unknown.given, separator=workbook.SEPARATOR, encoding="utf-8", input_format="csv"
    )
    found: dict[str, FileFormat] = {}
    errors, count = [], 0
    for sheet, text in workbook.sheets(file, given.sheet):
        count += 1
        try:
            if fmt := _sniff_text(io.BytesIO(text), None, replace(unknown, given=given)):
                found[sheet] = _warn_of_totals(fmt, text)
        except UsageError as error:
            errors.append(f"sheet {sheet!r}: {error}")
    if not found:
        if errors:
            raise UsageError("; ".join(errors[:3]))
        return None
    sheet, *others = found
    note = f"read the sheet {sheet!r} (--sheet)" if count > 1 else None
    if others:
        note = f"warning: {note}, and not {', '.join(map(repr, others))}"
    fmt = found[sheet].guess(note, sheet=sheet)
    if workbook.has_error_cells(file):
        return fmt.guess("warning: cells that hold an error, such as #DIV/0!, are read as empty")
    return fmt


def _warn_of_totals(fmt: FileFormat, tail: bytes) -> FileFormat:
    """Warn if the last row looks like a total. It is still read, as a key may be called Total."""
    last = tail[-_TAIL_BYTES:].rstrip(b"\r\n\t ,;|").rpartition(b"\n")[2].decode(errors="replace")
    if fmt.format != "csv" or not is_total(split_cells(last, fmt.options.separator or ",")):
        return fmt
    return fmt.guess("warning: the last row looks like a total; if it is one, delete it")


def _columnar_ranges(file: IO[bytes], file_range: FileRange, split_bytes: int) -> list[FileRange]:
    """The ranges of a Parquet, Arrow, ORC or `.npy` file. Only Parquet has more than one."""
    with columnar.explain_errors(file_range.fmt.name):
        if file_range.fmt.format == "parquet":
            parquet = columnar.parquet_file(file)
            schema, cuts = parquet.schema_arrow, [*_parquet_cuts(parquet, file_range, split_bytes)]
        else:
            schema, cuts = columnar.open_batches(file_range.fmt.format, file)[0], []
        fmt = replace(file_range.fmt, columns=tuple(paths(pa.struct(schema))))
    return _split_at(_with_notation(replace(file_range, fmt=fmt)), cuts)


def _parquet_cuts(parquet: Any, whole: FileRange, split_bytes: int) -> Iterator[_Cut]:
    """Cut between row groups, after about every `split_bytes` of decoded data."""
    metadata, row, size = parquet.metadata, 1, 0
    for number, group in enumerate(map(metadata.row_group, range(metadata.num_row_groups))):
        if size >= split_bytes:
            yield number, row, whole.size * (row - 1) // max(1, metadata.num_rows)
            size = 0
        # Rows that compress to nothing still take time.
        size += max(group.total_byte_size, 8 * group.num_rows)
        row += group.num_rows


def _text_cuts(file: IO[bytes], file_range: FileRange, split_bytes: int) -> Iterator[_Cut]:
    """Cut between records, at even steps of about `split_bytes`.

    Only a scan from the start can tell a quoted line break from a record's end, and count lines.
    The reader's own framer makes it, at a small fraction of the cost of parsing.
    """
    step = file_range.size / round(file_range.size / split_bytes)
    framer, position, last = line_framer(file_range.fmt), 0, 0
    file.seek(0)
    while last + 1.5 * step < file_range.size and (
        data := file.read(min(_SCAN_BYTES, split_bytes))
    ):
        position += len(data)
        framer.skip(data)
        start = position - len(framer.pending)
        if start >= last + step and not framer.overflowed and start < file_range.size:
            yield (last := start), framer.line, start


def _split_at(whole: FileRange, cuts: Iterable[_Cut]) -> list[FileRange]:
    """Divide a whole file's range at the cuts."""
    if whole.fmt.layout.item and whole.fmt.layout.records:
        return [whole]  # An item may end inside a record, where no cut can fall.
    bounds = pairwise([(0, 1, 0), *cuts, (None, None, whole.size)])
    return [
        replace(whole, start=start, stop=stop, line=line, next_line=next_line, size=after - before)
        for (start, line, before), (stop, next_line, after) in bounds
    ]
