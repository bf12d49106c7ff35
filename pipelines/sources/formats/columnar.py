"""Reads Parquet, Arrow, ORC and `.npy` files, decoding only the wanted columns where it can."""

from __future__ import annotations

import contextlib
import io
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints
from ...errors import ProbstreamError
from ..limits import MAX_LOADED_BYTES, TOO_LONG
from ..records.file_format import FileFormat
from ..records.names import name_key, outer_paths
from ..records.origins import Origin
from ..records.table import Column, RecordTable
from . import npy, wide_tables
from .elements import Elements
from .field_paths import ABSENT, AmbiguousField, spelled_alike
from .orc_stripes import NeedsExtra, OrcStripes
from .row_sizes import leaf_values, split_at_long_rows

KINDS = ("parquet", "arrow", "orc", "npy")
_BUFFER_BYTES = 1 << 16
_SAMPLE_BYTES = 1 << 20
_MIN_DICTIONARY_ROWS = 20_000
_MAX_DICTIONARY_BATCH = 1 << 20
_FULL_COLUMNS = 8
"""How many columns' worth of values a batch of a wide table may hold."""
_PAGE_BYTES = 1 << 20
"""The usual limit on a page of Parquet, and on a column's dictionary."""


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
    except NeedsExtra as error:
        raise ProbstreamError(f"cannot read {name}: {error}") from None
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
    kind: str, file: IO[bytes], fmt: FileFormat | None = None, batch_rows: int = 1000
) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """A file's schema, and its batches, which are decoded as they are asked for.

    The batches have at least the columns that `fmt` needs. `batch_rows` applies only to Parquet.
    """
    file.seek(0)
    if kind == "parquet":
        schema, groups = (parquet := parquet_file(file)).schema_arrow, parquet.num_row_groups
        for group in range(groups):
            _check_row_size(parquet.metadata.row_group(group), range(len(parquet.schema)))
        return schema, parquet.iter_batches(batch_rows, use_threads=False)
    if kind == "npy":
        return npy.batches(file)
    if kind == "orc":
        stripes = OrcStripes(file)
        schema, count, read = stripes.schema, stripes.count, stripes.read
    else:
        is_file = file.read(6) == b"ARROW1"
        file.seek(0)
        if not is_file:
            stream = pa.ipc.open_stream(file)
            return stream.schema, _concatenated(stream, file)
        reader = pa.ipc.open_file(file)
        schema, count = reader.schema, reader.num_record_batches
        read = _arrow_reader(file, schema)
    if fmt is None:
        return schema, (read(number, schema.names) for number in range(count))
    names = _wanted_columns(fmt, schema)
    parts = (_read_part(fmt.name, partial(read, number), names) for number in range(count))
    return schema, chain.from_iterable(parts)


def _arrow_reader(file: IO[bytes], schema: pa.Schema) -> Callable[[int, list[str]], pa.RecordBatch]:
    """Build the function that reads some columns of one record batch in an Arrow file."""

    @cache
    def reader(*names: str) -> Any:
        fields = [index for name in names for index in schema.get_all_field_indices(name)]
        return pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=fields))

    return lambda number, names: reader(*names).get_batch(number)


def _read_part(
    name: str, read: Callable[[list[str]], pa.RecordBatch], names: list[str]
) -> Iterator[pa.RecordBatch]:
    """Read an ORC stripe or an Arrow record batch: whole, or in bands if it is wide and large."""
    is_wide = len(names) > wide_tables.BAND_COLUMNS
    rows = len(read(names[:1])) if is_wide else 0
    if 16 * rows * len(names) <= wide_tables.MAX_HELD_BYTES:  # A double, packed and unpacked.
        yield read(names)
        return
    step = max(1, wide_tables.BATCH_VALUES // len(names))

    def tiles(band: list[str]) -> Iterator[pa.RecordBatch]:
        whole = _validated(read(band).select(band))
        return (whole.slice(start, step) for start in range(0, rows, step))

    yield from wide_tables.read_in_bands(name, names, tiles)


def _concatenated(first: Any, file: IO[bytes]) -> Iterator[pa.RecordBatch]:
    """The batches of an Arrow stream, and of any that were appended to it in the same file."""
    yield from first
    while file.read(1):
        file.seek(-1, io.SEEK_CUR)
        if (stream := pa.ipc.open_stream(file)).schema != first.schema:
            raise pa.ArrowInvalid("a stream with other columns follows the first; save each apart")
        yield from stream


def read_parquet(
    file: IO[bytes], fmt: FileFormat, start: int, stop: int | None, row: int, most: int
) -> Iterator[RecordTable]:
    """Read the row groups `start` to `stop`, of which the first begins with row number `row`.

    `_batch_rows` sizes the tables from `most`. A column with a long dictionary makes them larger.
    """
    with explain_errors(fmt.name):
        parquet = parquet_file(file)
        metadata, names = parquet.metadata, _wanted_columns(fmt, parquet.schema_arrow)
        row_bytes = file.seek(0, io.SEEK_END) / max(1, metadata.num_rows)
        groups = list(range(metadata.num_row_groups))[start:stop]
        if not groups:
            return
        leaves = _leaf_columns(parquet, names)
        for group in groups:
            _check_row_size(metadata.row_group(group), leaves)
        size, coded = _plan_batches(metadata.row_group(groups[0]), leaves, most)
        if coded:
            parquet = parquet_file(file, metadata=metadata, read_dictionary=coded)
        in_bands = len(names) > wide_tables.BAND_COLUMNS and any(
            _held_bytes(metadata.row_group(group), leaves) > wide_tables.MAX_HELD_BYTES
            for group in groups
        )
        # Arrow cannot put the dictionaries of two row groups into one batch of lists.
        per_group = in_bands or coded or "dictionary<" in str(parquet.schema_arrow)
        for run in [[group] for group in groups] if per_group else [groups]:
            rows = sum(metadata.row_group(group).num_rows for group in run)
            # About `size` rows to a batch, with no small batch left over at the end.
            even = -(-rows // max(1, round(rows / size))) or 1
            if in_bands:
                batches = _parquet_in_bands(fmt.name, parquet, run[0], names, leaves, even)
            else:
                batches = parquet.iter_batches(even, run, names, use_threads=False)
            for batch in batches:
                yield from _tables(fmt, batch, row, row_bytes)
                row += len(batch)


def _parquet_in_bands(
    name: str, parquet: Any, number: int, names: list[str], leaves: list[int], rows: int
) -> Iterator[pa.RecordBatch]:
    """Read one row group in bands of columns, and give it in batches of at most `rows`."""
    group = parquet.metadata.row_group(number)
    values = sum(group.column(leaf).num_values for leaf in leaves)
    tile_rows = max(rows, wide_tables.BATCH_VALUES * group.num_rows // max(1, values))
    tile_rows -= tile_rows % rows
    read = partial(parquet.iter_batches, tile_rows, [number], use_threads=False)
    for batch in wide_tables.read_in_bands(name, names, read):
        yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))


def read_batches(file: IO[bytes], fmt: FileFormat, most: int) -> Iterator[RecordTable]:
    """Read an Arrow, ORC or `.npy` file, in tables that `_batch_rows` sizes from `most`."""
    with explain_errors(fmt.name):
        schema, batches = open_batches(fmt.format, file, fmt)
        names, row = _wanted_columns(fmt, schema), 1
        for whole in filter(len, batches):
            batch = _validated(whole.select(names))
            leaves = (leaf for column in batch.columns for leaf in _struct_leaves(column))
            step = _batch_rows(most, [leaf_values(leaf) / len(batch) for leaf in leaves])
            for start in range(0, len(batch), step):
                yield from _tables(fmt, batch.slice(start, step), row + start)
            row += len(batch)


def _batch_rows(most: int, widths: Sequence[float]) -> int:
    """The rows of a batch with about `most` values in its widest column, and a few times it in all.

    `widths` has each column's mean number of values in a row.
    """
    is_wide = len(widths) > wide_tables.BAND_COLUMNS
    return max(1, int(most / max(1, *widths, sum(widths) / _FULL_COLUMNS if is_wide else 1)))


def _struct_leaves(column: pa.Array) -> list[pa.Array]:
    """A struct's fields at any depth, or else the column itself."""
    if not isinstance(column, pa.StructArray):
        return [column]
    return [leaf for child in column.flatten() for leaf in _struct_leaves(child)]


def _validated(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Check a batch's offsets, which Arrow takes from the file on trust."""
    batch.validate(full=True)
    return batch


def _leaf_columns(parquet: Any, names: list[str]) -> list[int]:
    """The indices of a Parquet file's leaf columns that lie under those top-level names."""
    wanted = set(names)
    paths = (parquet.schema.column(index).path for index in range(len(parquet.schema)))
    return [index for index, path in enumerate(paths) if not wanted.isdisjoint(outer_paths(path))]


def _check_row_size(group: Any, leaves: Sequence[int]) -> None:
    """Refuse a row group whose metadata shows an average row too large to load."""
    chunks = map(group.column, leaves)
    size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
    if size > MAX_LOADED_BYTES * max(1, group.num_rows):
        raise MemoryError


def _held_bytes(group: Any, leaves: list[int]) -> int:
    """About what Arrow holds of those columns: a page of each, as read, unpacked and decoded."""
    chunks = map(group.column, leaves)
    return 3 * sum(min(chunk.total_uncompressed_size, _PAGE_BYTES) for chunk in chunks)


def _wanted_columns(fmt: FileFormat, schema: pa.Schema) -> list[str]:
    """The top-level columns that hold the job's fields; at least one, so that rows are counted."""
    by_key = defaultdict(list)
    for name in schema.names:
        by_key[name_key(name)].append(name)
    paths = filter(None, [*chain.from_iterable(fmt.layout.fields), fmt.layout.records])
    heads = (head for path in paths for head in outer_paths(path) if head)
    found = (name for head in heads for name in by_key[name_key(head)])
    return list(dict.fromkeys(found)) or schema.names[:1]


def _plan_batches(group: Any, leaves: list[int], most: int) -> tuple[int, list[str]]:
    """From a row group's metadata: a batch's rows, and the columns to read as dictionaries."""
    widths, coded = [], []
    for column in map(group.column, leaves):
        widths.append(column.num_values / max(1, group.num_rows))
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
    return _batch_rows(most, widths), coded


def _tables(
    fmt: FileFormat, batch: pa.RecordBatch, row: int, row_bytes: float = 0
) -> Iterator[RecordTable]:
    """The tables of a batch that begins at row number `row`. A row past the limit is rejected."""
    for part in split_at_long_rows(batch):
        if part is None:
            source = RowSource(fmt.name, batch.select([]), np.array([row]))
            yield RecordTable(source, np.arange(0), {}, broken={0: TOO_LONG})
        else:
            yield _table(fmt, part, row, int(len(part) * row_bytes))
        row += 1 if part is None else len(part)


def _table(fmt: FileFormat, batch: pa.RecordBatch, row: int, size: int) -> RecordTable:
    """Pick the job's fields from a batch, following nested paths and `--records`."""
    source, layout = RowSource(fmt.name, batch, np.arange(row, row + len(batch))), fmt.layout
    known = set(fmt.columns or ())
    fields = [field for field in layout.fields if field[0] in known]
    if not layout.records and {field[0] for field in fields} <= set(batch.schema.names):
        columns = {field: batch.column(field[0]) for field in fields}
        return RecordTable(source, np.arange(len(batch)), columns, size=size)

    def extract(records: Column) -> RecordTable:
        exact = spelled_alike(field for field, _ in layout.outcomes)
        elements = Elements.of(records, layout, exact)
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
