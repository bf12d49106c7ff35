"""Reads Parquet, Arrow, ORC and `.npy` files, decoding only the wanted columns where it can."""

from __future__ import annotations

import contextlib
import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints
from ...errors import ProbstreamError
from ..limits import MAX_LOADED_BYTES, TOO_LONG
from ..records.file_format import FileFormat
from ..records.origins import Origin
from ..records.table import Column, RecordTable
from . import npy
from .elements import Elements
from .field_paths import ABSENT, AmbiguousField, routes
from .row_sizes import leaf_values, split_at_long_rows

KINDS = ("parquet", "arrow", "orc", "npy")
_BUFFER_BYTES = 1 << 16
_SAMPLE_BYTES = 1 << 20
_MIN_DICTIONARY_ROWS = 20_000
_MAX_DICTIONARY_BATCH = 1 << 20


@dataclass(frozen=True)
class RowSource:
    """The rows of a batch and their numbers in the file, from which rejects are described."""

    name: str
    batch: pa.RecordBatch
    numbers: Ints

    def describe(self, records: Ints) -> Iterator[Origin]:
        columns = {
            name: _to_python(column.take(records))
            for name, column in zip(self.batch.schema.names, self.batch.columns, strict=True)
        }
        for at, number in enumerate(self.numbers[records].tolist()):
            row = {name: cells[at] for name, cells in columns.items()}
            text = json.dumps(row, default=str, ensure_ascii=False)
            yield Origin(number, f"{self.name}:{number}", text)


@contextlib.contextmanager
def explain_errors(name: str) -> Iterator[None]:
    """Turn Arrow's errors into one that names the file and the likely cause."""
    try:
        yield
    except MemoryError:
        raise ProbstreamError(
            f"cannot read {name}: a row or row group is too large to load; write smaller ones"
        ) from None
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise ProbstreamError(f"cannot read {name}; is it damaged or cut short? {cause}") from None


def parquet_file(file: IO[bytes], **options: Any) -> Any:
    """Open a `pyarrow.parquet.ParquetFile` so that it reads in bounded memory."""
    import pyarrow.parquet

    # Without a buffer of fixed size, Arrow would load each column of a row group whole.
    return pyarrow.parquet.ParquetFile(
        file,
        buffer_size=_BUFFER_BYTES,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",
        **options,
    )


def first_rows(kind: str, file: IO[bytes], most: int) -> list[dict[str, Any]]:
    """Up to `most` rows from the start of a file, with all their columns, as Python values."""
    _, batches = open_batches(kind, file, batch_rows=most)
    parts = (part for batch in map(_validated, batches) for part in split_at_long_rows(batch))
    if (batch := next(filter(None, parts), None)) is None:
        return []
    rows = max(1, min(most, len(batch) * _SAMPLE_BYTES // max(1, batch.nbytes)))
    columns = (_to_python(column[:rows]) for column in batch.columns)
    return [dict(zip(batch.schema.names, row, strict=True)) for row in zip(*columns, strict=True)]


def open_batches(
    kind: str, file: IO[bytes], form: FileFormat | None = None, batch_rows: int = 1000
) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """A file's schema, and its batches, which are decoded as they are asked for.

    The batches have at least the columns that `form` needs. `batch_rows` applies only to Parquet.
    """
    file.seek(0)
    if kind == "parquet":
        schema, groups = (parquet := parquet_file(file)).schema_arrow, parquet.num_row_groups
        return schema, _parquet_batches(parquet, batch_rows, range(groups), schema.names)
    if kind == "npy":
        return npy.batches(file)
    if kind == "orc":
        from pyarrow import orc

        stripes = orc.ORCFile(file)
        names = form and _wanted_columns(form, stripes.schema)
        # To ORC, a dot in a name is a path.
        names = None if any("." in name for name in names or ()) else names
        return stripes.schema, (stripes.read_stripe(n, names) for n in range(stripes.nstripes))
    is_file = file.read(6) == b"ARROW1"
    file.seek(0)
    if not is_file:
        stream = pa.ipc.open_stream(file)
        return stream.schema, _concatenated(stream, file)
    reader = pa.ipc.open_file(file)
    return reader.schema, map(reader.get_batch, range(reader.num_record_batches))


def _concatenated(first: Any, file: IO[bytes]) -> Iterator[pa.RecordBatch]:
    """The batches of an Arrow stream, and of any that were appended to it in the same file."""
    yield from first
    while file.read(1):
        file.seek(-1, io.SEEK_CUR)
        if (stream := pa.ipc.open_stream(file)).schema != first.schema:
            raise pa.ArrowInvalid("a stream with other columns follows the first; save each apart")
        yield from stream


def read_parquet(
    file: IO[bytes], form: FileFormat, start: int, stop: int | None, row: int, most: int
) -> Iterator[RecordTable]:
    """Read the row groups `start` to `stop`, of which the first begins with row number `row`.

    A table has about `most` values in its widest column, or more if that has a long dictionary.
    """
    with explain_errors(form.name):
        parquet = parquet_file(file)
        metadata, names = parquet.metadata, _wanted_columns(form, parquet.schema_arrow)
        row_bytes = file.seek(0, io.SEEK_END) / max(1, metadata.num_rows)
        groups = list(range(metadata.num_row_groups))[start:stop]
        if not groups:
            return
        size, coded = _plan_batches(metadata.row_group(groups[0]), names, most)
        if coded:
            parquet = parquet_file(file, metadata=metadata, read_dictionary=coded)
        # Arrow cannot put the dictionaries of two row groups into one batch of lists.
        per_group = coded or "dictionary<" in str(parquet.schema_arrow)
        for run in [[group] for group in groups] if per_group else [groups]:
            rows = sum(metadata.row_group(group).num_rows for group in run)
            # About `size` rows to a batch, with no small batch left over at the end.
            even = -(-rows // max(1, round(rows / size))) or 1
            for batch in _parquet_batches(parquet, even, run, names):
                yield from _tables(form, batch, row, row_bytes)
                row += len(batch)


def read_batches(file: IO[bytes], form: FileFormat, most: int) -> Iterator[RecordTable]:
    """Read an Arrow, ORC or `.npy` file, with about `most` values in a table's widest column."""
    with explain_errors(form.name):
        schema, batches = open_batches(form.format, file, form)
        names, row = _wanted_columns(form, schema), 1
        for whole in batches:
            batch = _validated(whole.select(names))
            step = max(1, most * len(batch) // max(1, len(batch), *map(leaf_values, batch.columns)))
            for start in range(0, len(batch), step):
                yield from _tables(form, batch.slice(start, step), row + start)
            row += len(batch)


def _validated(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Check a batch's offsets, which Arrow takes from the file on trust."""
    batch.validate(full=True)
    return batch


def _column_chunks(group: Any, names: list[str]) -> Iterator[Any]:
    """The metadata of each leaf column under those names, in one row group of Parquet."""
    for column in map(group.column, range(group.num_columns)):
        path = column.path_in_schema
        if any(path == name or path.startswith(f"{name}.") for name in names):
            yield column


def _parquet_batches(
    parquet: Any, rows: int, groups: Sequence[int], names: list[str]
) -> Iterator[pa.RecordBatch]:
    """Decode row groups, unless their metadata shows an average row too large to load."""
    for group in map(parquet.metadata.row_group, groups):
        chunks = _column_chunks(group, names)
        size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        if size > MAX_LOADED_BYTES * max(1, group.num_rows):
            raise MemoryError
    yield from parquet.iter_batches(rows, groups, names, use_threads=False)


def _wanted_columns(form: FileFormat, schema: pa.Schema) -> list[str]:
    """The top-level columns that hold the job's fields; at least one, so that rows are counted."""
    fields = [*form.layout.fields, *[(form.layout.records,)] * bool(form.layout.records)]
    found = (name for field in fields for name, _ in routes(field, schema.names))
    return list(dict.fromkeys(found)) or schema.names[:1]


def _plan_batches(group: Any, names: list[str], most: int) -> tuple[int, list[str]]:
    """From a row group's metadata: a batch's rows, and the columns to read as dictionaries."""
    cells, coded = 1.0, []
    for column in _column_chunks(group, names):
        cells = max(cells, column.num_values / max(1, group.num_rows))
        # Plain text takes at least five bytes a cell, so less means a small dictionary.
        small = column.total_uncompressed_size < 4 * column.num_values
        if (
            column.physical_type == "BYTE_ARRAY"
            and small
            and group.num_rows >= _MIN_DICTIONARY_ROWS
        ):
            coded.append(column.path_in_schema)
            # Each batch goes through the whole dictionary, so a long one needs large batches.
            start = column.dictionary_page_offset or column.data_page_offset
            most = max(most, min(4 * (column.data_page_offset - start), _MAX_DICTIONARY_BATCH))
    return max(1, int(most / cells)), coded


def _tables(
    form: FileFormat, batch: pa.RecordBatch, row: int, row_bytes: float = 0
) -> Iterator[RecordTable]:
    """The tables of a batch that begins at row number `row`. A row past the limit is rejected."""
    for part in split_at_long_rows(batch):
        if part is None:
            source = RowSource(form.name, batch.select([]), np.array([row]))
            yield RecordTable(source, np.arange(0), {}, broken={0: TOO_LONG})
        else:
            yield _table(form, part, row, int(len(part) * row_bytes))
        row += 1 if part is None else len(part)


def _table(form: FileFormat, batch: pa.RecordBatch, row: int, size: int) -> RecordTable:
    """Pick the job's fields from a batch, following nested paths and `--records`."""
    source, layout = RowSource(form.name, batch, np.arange(row, row + len(batch))), form.layout
    fields = [field for field in layout.fields if field[0] in (form.columns or ())]
    if not layout.records and all(field[0] in batch.schema.names for field in fields):
        columns = {field: batch.column(field[0]) for field in fields}
        return RecordTable(source, np.arange(len(batch)), columns, size=size)

    def extract(records: Column) -> RecordTable:
        elements = Elements(records, layout.records)
        table = RecordTable(source, np.arange(len(batch)), {}, size=size)
        for field in fields:
            if isinstance(cells := elements.column(field), list):
                cells = [None if cell is ABSENT else cell for cell in cells]
            table.columns[field] = cells
        return elements.table(table, layout, json.loads)

    try:
        return extract(batch.to_struct_array())
    except AmbiguousField:
        return extract(batch.to_pylist())


def _to_python(column: pa.Array) -> list[Any]:
    """A column's values in Python. Times become text, as `datetime` cannot hold all of Arrow's."""
    try:
        return (
            column.cast(pa.string()) if pa.types.is_temporal(column.type) else column
        ).to_pylist()
    except (pa.ArrowException, ValueError, OverflowError):
        return [column.slice(row, 1).to_string(skip_new_lines=True) for row in range(len(column))]
