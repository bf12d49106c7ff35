"""Results, alerts and rejects as lines of JSON or CSV."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import pyarrow as pa

from ..job.settings import JobSettings
from ..results import columns
from ..results.escaping import csv_text, jsonl_text
from ..results.record_counts import Reject
from ..results.rendering import csv_bytes, jsonl_bytes
from ..results.rows import Results
from ..results.sink import Sink, T
from ..text import printable
from . import resume
from .bytes import ByteSink, GrowingFile
from .offsets import OutputOffsets


class LineSink(Sink[T]):
    """Renders each batch as bytes, and writes them to a file or a stream."""

    def __init__(self, sink: ByteSink, render: Callable[[Sequence[T]], bytes]) -> None:
        self._sink, self._render = sink, render

    def write(self, batch: Sequence[T], /) -> None:
        if batch and (data := self._render(batch)):
            self._sink.write(data)

    def close(self) -> None:
        self._sink.close()

    def abort(self) -> None:
        self._sink.abort()


def result_lines(batch: Sequence[Results]) -> bytes:
    return jsonl_bytes(Results.joined(batch).rows)


def alert_lines(batch: Sequence[Results]) -> bytes:
    return jsonl_bytes(alerts) if (alerts := Results.joined(batch).alerts) else b""


def reject_lines(batch: Sequence[Reject]) -> bytes:
    return jsonl_text(map(vars, batch)).encode(errors="backslashreplace")


def csv_header(settings: JobSettings, schema: pa.Schema | None = None) -> bytes:
    return csv_text([], schema.names if schema else columns.names(settings)).encode()


def growing_csv(path: Path, settings: JobSettings, offsets: OutputOffsets) -> Sink[Results]:
    """A live job's CSV file. If it exists, rows are appended with the columns that it has."""
    job_columns = columns.names(settings)
    names = resume.csv_columns(path, job_columns)
    resume.note_own_columns(path, job_columns, names)
    file = GrowingFile(path, csv_text([], names).encode(), offsets)
    return LineSink(file, lambda batch: csv_bytes(Results.joined(batch).rows.select(names)))


def csv_lines(batch: Sequence[Results]) -> bytes:
    return csv_bytes(Results.joined(batch).rows)


def printable_csv_lines(batch: Sequence[Results]) -> bytes:
    """CSV for a terminal, with control characters spelt out."""
    return csv_bytes(Results.joined(batch).rows, printable)
