"""Tables that wait in a temporary file until they are written to a store."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import suppress

import pyarrow as pa

from ...errors import writing


class TableSpool:
    """A sequence of tables on disk, which can be read any number of times once it is complete."""

    def __init__(self) -> None:
        with writing("a temporary file"):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._offsets: list[int] = []

    @property
    def closed(self) -> bool:
        return self._file.closed

    def append(self, table: pa.Table) -> None:
        self._offsets.append(self._file.tell())
        with writing("a temporary file"):
            with pa.ipc.new_stream(self._file, table.schema) as stream:
                stream.write_table(table)
            self._file.flush()

    def __iter__(self) -> Iterator[pa.Table]:
        for offset in self._offsets:
            self._file.seek(offset)
            yield pa.ipc.open_stream(self._file).read_all()

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()
