"""Where a large batch keeps its copy of the caller's input."""

from __future__ import annotations

import mmap
import tempfile
import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import IO, Any, NamedTuple

import pyarrow as pa

from ..kernels.rows import Rows
from .screening import RawItems

_IN_MEMORY = 64 << 20


class SpillFile:
    """Holds the first copies in memory, and the rest in a temporary file that has no name.

    A second copy of the largest array in a process may not fit beside it.
    """

    def __init__(self) -> None:
        self._size, self._file = 0, None

    def keep(self, given: RawItems) -> RawItems | SpilledChunk:
        self._size += given.probs.nbytes + given.values.nbytes + 2 * given.rows.offsets.nbytes
        if self._size > _IN_MEMORY:
            with suppress(OSError):  # Without room on disk, memory must do.
                return self._write(given)
        return given.copy()

    def _write(self, given: RawItems) -> SpilledChunk:
        self._file = self._file or self._open()
        columns = pa.array(given.rows.offsets), given.values, pa.array(given.probs)
        cells = [pa.LargeListArray.from_arrays([0, len(column)], column) for column in columns]
        batch, sink = (
            pa.record_batch(cells, ["offsets", "values", "probs"]),
            pa.BufferOutputStream(),
        )
        with pa.ipc.new_stream(sink, batch.schema) as stream:
            stream.write(batch)
        data, end = memoryview(sink.getvalue()), self._file.seek(0, 2)
        start = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
        if self._file.write(data) != len(data):
            raise OSError("the disk is full")
        return SpilledChunk(self, start, len(data), given.faults, given.shared)

    def _open(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def read(self, start: int, size: int) -> pa.RecordBatch:
        """A mapping needs no position in the file, so threads and forks cannot disturb it."""
        assert self._file
        with mmap.mmap(self._file.fileno(), size, offset=start, access=mmap.ACCESS_READ) as data:
            return pa.ipc.open_stream(data.read()).read_next_batch()


class SpilledChunk(NamedTuple):
    shelf: SpillFile
    start: int
    size: int
    faults: Mapping[int, str] | None
    shared: bool

    def given(self) -> RawItems:
        batch = self.shelf.read(self.start, self.size)
        offsets, values, probs = (column.values for column in batch.columns)
        return RawItems(
            Rows(offsets.to_numpy()), values, probs.to_numpy(), self.faults, self.shared
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return RawItems, tuple(self.given())
