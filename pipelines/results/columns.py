"""The columns of a job's results, as Parquet and the library give them."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from ...sketches.table.columns import VALUE
from ..job.settings import JobSettings
from .rows import Results

_ADDED_LATER = {
    *("share", "missed", "corrected", "corrected_ci_low", "corrected_ci_high", "adjusted"),
    *("accuracy", "observed_accuracy", "predicted", "precision", "recall"),
}
"""The columns that a live file may lack, because an earlier release began it."""


def names(settings: JobSettings) -> list[str]:
    return Results.none(settings).rows.column_names


def schema(settings: JobSettings) -> pa.Schema:
    return schema_of(Results.none(settings).rows)


def schema_of(rows: pa.Table) -> pa.Schema:
    return pa.schema([field.with_type(_stored_type(field.type)) for field in rows.schema])


def to_arrow(batch: Sequence[Results], schema: pa.Schema) -> pa.Table:
    """The rows as one table. `schema` may lack fields inside a column, as an older file's does."""
    tables = (results.rows for results in batch)
    records = [
        pa.record_batch([_convert(rows[field.name], field.type) for field in schema], schema=schema)
        for table in tables
        for rows in table.to_batches()
    ]
    return pa.Table.from_batches(records, schema)


def continues(job: list[str], file: list[str]) -> bool:
    """Whether a job's columns are a file's, followed only by some that a later release added."""
    return job[: len(file)] == file and _ADDED_LATER.issuperset(job[len(file) :])


def can_fill(job: pa.Schema, file: pa.Schema) -> bool:
    """Whether a job's rows fit an existing file: at most, they have gained columns and fields."""

    def fits(new: pa.DataType, old: pa.DataType) -> bool:
        if pa.types.is_list(new) and pa.types.is_list(old) and pa.types.is_struct(old.value_type):
            return list(old.value_type) == list(new.value_type)[: old.value_type.num_fields]
        return new == old

    return continues(job.names, file.names) and all(map(fits, job.types, file.types))


def _stored_type(kind: pa.DataType) -> pa.DataType:
    """The type with text in place of each value, which may be a number or a label."""
    if pa.types.is_list(kind):
        return pa.list_(pa.struct([f.with_type(_stored_type(f.type)) for f in kind.value_type]))
    return pa.string() if kind == VALUE else kind


def _convert(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """The column in a type from `_stored_type`, without the fields that this type lacks."""
    if column.type == VALUE:
        return column.field("text")
    if not pa.types.is_list(kind):
        return column
    records = column.flatten()
    fields = [_convert(records.field(field.name), field.type) for field in kind.value_type]
    offsets = column.offsets.to_numpy()
    records = pa.StructArray.from_arrays(fields, fields=list(kind.value_type))
    return pa.ListArray.from_arrays(offsets - offsets[0], records, kind)
