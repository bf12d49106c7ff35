"""A temporary file for a large batch's copy of the caller's input."""

from __future__ import annotations

import mmap
import tempfile
import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa

from ..kernels.rows import RaggedRows
from .validation import RawItems

_IN_MEMORY = 64 << 20


class SpillFile:
    """Keeps the first 64 MB of chunks in memory, and the rest in a temporary file without a name.

    The input may be the largest array in the process, and a second copy may not fit beside it.
    The file goes when the last chunk that refers to it does.
    """

    def __init__(self) -> None:
        self._size, self._file = 0, None

    def keep(self, raw: RawItems) -> RawItems | SpilledChunk:
        """A copy of the chunk, in memory or on disk."""
        self._size += raw.probs.nbytes + raw.values.nbytes + 2 * raw.rows.offsets.nbytes
        if self._size > _IN_MEMORY:
            with suppress(OSError):  # If the disk has no room, keep the chunk in memory.
                return self._write(raw)
        return raw.copy()

    def _write(self, raw: RawItems) -> SpilledChunk:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        columns = pa.array(raw.rows.offsets), raw.values, pa.array(raw.probs)
        # The columns differ in length, so each becomes one list in a record batch of one row.
        cells = [pa.LargeListArray.from_arrays([0, len(column)], column) for column in columns]
        batch = pa.record_batch(cells, ["offsets", "values", "probs"])
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as stream:
            stream.write(batch)
        data, end = memoryview(sink.getvalue()), self._file.seek(0, 2)
        start = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
        if self._file.write(data) != len(data):
            raise OSError("the disk is full")
        return SpilledChunk(self, start, len(data), raw.errors, raw.shared)

    def read(self, start: int, size: int) -> pa.RecordBatch:
        """Read a chunk back. A memory map has no file position for threads or forks to disturb."""
        assert self._file
        with mmap.mmap(self._file.fileno(), size, offset=start, access=mmap.ACCESS_READ) as data:
            return pa.ipc.open_stream(data.read()).read_next_batch()


class SpilledChunk(NamedTuple):
    """Where a chunk of `RawItems` lies in a spill file. It is pickled as those items."""

    file: SpillFile
    start: int
    size: int
    errors: Mapping[int, str] | None
    shared: bool

    def load(self) -> RawItems:
        batch = self.file.read(self.start, self.size)
        offsets, values, probs = (column.values for column in batch.columns)
        rows = RaggedRows(offsets.to_numpy())
        return RawItems(rows, values, probs.to_numpy(), self.errors, self.shared)

    def __reduce__(self) -> tuple[Any, ...]:
        return RawItems, tuple(self.load())
