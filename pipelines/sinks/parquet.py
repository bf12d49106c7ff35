"""Results as Parquet: one file for a finite job, and a folder of files for a live one."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import ProbstreamError, UsageError, writing
from ..results.columns import can_fill, to_arrow
from ..results.rows import PLACE, Results
from ..results.sink import Sink
from .bytes import WholeFile
from .offsets import OutputOffset, OutputOffsets, folder_offset, parts_of
from .resume import note_own_columns

_GROUP_ROWS = 10_000
ROLL_SECONDS = 5.0
_PART = "part-%Y%m%dT%H%M%S%f-"


class ParquetFile(Sink[Results]):
    """One file, which appears when it is closed: without its footer it could not be read."""

    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self._path, self._schema = path, schema
        self._buffer: list[Results] = []
        self._sink = WholeFile(path)
        self._writer = _writer(self._sink.file, schema)

    def write(self, batch: Sequence[Results], /) -> None:
        self._buffer += batch
        if sum(map(len, self._buffer)) >= _GROUP_ROWS:
            self._write_group()

    def close(self) -> None:
        self._write_group()
        with writing(self._path):
            self._writer.close()
        self._sink.close()

    def abort(self) -> None:
        with suppress(OSError, ValueError):
            self._writer.close()
        self._sink.abort()

    def _write_group(self) -> None:
        batch, self._buffer = self._buffer, []
        if batch:
            with writing(self._path):
                self._writer.write_table(to_arrow(batch, self._schema))


class ParquetFolder(Sink[Results]):
    """A live job's results, as a folder of files that never change once they appear.

    Rows go out at once after a quiet spell. Otherwise they wait for the next roll, so that a busy
    job does not make a file of every batch.
    """

    def __init__(self, folder: Path, schema: pa.Schema, offsets: OutputOffsets) -> None:
        ours, schema = schema, check_folder(folder, schema)
        note_own_columns(folder, ours.names, schema.names)
        with writing(folder):
            folder.mkdir(exist_ok=True)
        self._folder, self._schema = folder, schema
        self._buffer: list[Results] = []
        self._lock = threading.Lock()
        self._timer: threading.Timer | None = None
        offsets.register(folder, self._offset)
        self._owner = offsets.owner
        self._last = max((part.name for part in parts_of(folder, self._owner)), default="")

    def write(self, batch: Sequence[Results], /) -> None:
        with self._lock:
            self._buffer += batch
            if self._buffer and (self._timer is None or sum(map(len, self._buffer)) >= _GROUP_ROWS):
                self._roll()
                self._wait()

    def close(self) -> None:
        with self._lock:
            if self._timer:
                self._timer.cancel()
            self._roll()

    def abort(self) -> None:
        """Panes are results even when the job fails later, so the buffer is written."""
        with suppress(ProbstreamError):
            self.close()

    def _offset(self) -> OutputOffset:
        with self._lock:
            self._roll()
            return folder_offset(self._folder, self._owner, self._last)

    def _next_name(self) -> str:
        """A file name that sorts after the last one, even if the clock has been set back."""
        pattern = f"{_PART}{self._owner}.parquet"
        if (name := datetime.now(UTC).strftime(pattern)) > self._last:
            return name
        return (datetime.strptime(self._last, pattern) + timedelta(seconds=1)).strftime(pattern)

    def _wait(self) -> None:
        if self._timer is None:
            self._timer = threading.Timer(ROLL_SECONDS, self._on_timer)
            self._timer.daemon = True
            self._timer.start()

    def _on_timer(self) -> None:
        # A failure leaves the rows buffered: the next write or close tries again, and raises.
        with self._lock, suppress(ProbstreamError):
            self._timer = None
            if self._buffer:
                self._roll()
                self._wait()

    def _roll(self) -> None:
        if not self._buffer:
            return
        name = self._next_name()
        with ParquetFile(self._folder / name, self._schema) as part:
            part.write(self._buffer)
        self._buffer, self._last = [], name


def _writer(file: IO[bytes], schema: pa.Schema) -> pq.ParquetWriter:
    """Figures seldom repeat, so only text and times are worth a dictionary."""
    few = [*PLACE, "items", "value"]
    coded = [*few, *(f"{field.name}.list.element.value" for field in schema)]
    flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
    options: dict[str, Any] = {"use_dictionary": coded, "write_statistics": flat}
    return pq.ParquetWriter(file, schema, compression="zstd", **options)


def check_folder(folder: Path, schema: pa.Schema) -> pa.Schema:
    """The columns to write: those of the files that are there, if this job can fill them."""
    if folder.is_file():
        raise UsageError(
            f"{folder} is a file, and a live job writes Parquet as a folder of that name; "
            "move it, or choose another name"
        )
    if (part := next(folder.glob("part-*.parquet"), None)) is None:
        return schema
    with suppress(OSError, pa.ArrowInvalid):
        if can_fill(schema, theirs := pq.read_schema(part)):
            return theirs
    raise UsageError(
        f"the files in {folder} have other columns than this job writes; "
        "use the same --aggregates and --quantiles as before, or another folder"
    )
