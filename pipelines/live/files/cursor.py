"""One followed file: how far it has been read, and how to know it again under another name."""

from __future__ import annotations

import io
import os
import time
import zlib
from typing import Any, NamedTuple

from ...reading.formats.compression import compression_of
from ...reading.items.batch import Batch
from ...reading.options import ReadOptions
from ...reading.stream import StreamDecoder
from ..tap import NO_TIMES, ends_whole

MARK_BYTES = 1024
_SAMPLE_BYTES = 16 << 10
_COMPRESSED_BYTES = 256 << 10

Identity = tuple[int, int]


def identity(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


class Mark(NamedTuple):
    """A checksum of some of a file. Inodes are reused and sizes recover, but content tells."""

    start: int = 0
    length: int = 0
    checksum: int = 0

    @classmethod
    def of(cls, data: bytes, start: int = 0) -> Mark:
        return cls(start, len(data), zlib.crc32(data))

    @classmethod
    def before(cls, file: io.FileIO, end: int) -> Mark:
        start = max(0, end - MARK_BYTES)
        return cls.of(_read(file, start, end - start), start)

    def is_in(self, file: io.FileIO) -> bool:
        return self == Mark.of(_read(file, self.start, self.length), self.start)


class Cursor:
    """Bytes before `skip` are decoded, for the header and the line numbers, and passed over.

    `passed` holds the event times that the last read passed over.
    """

    def __init__(self, path: str, options: ReadOptions, skip: int = 0) -> None:
        self.path = path
        self.identity: Identity = (-1, -1)
        self.size = self.offset = 0
        self.changed_at = time.monotonic()
        self.head = self.tail = Mark()
        self.decoder = StreamDecoder(path, options)
        self.passed = NO_TIMES
        self._name = path
        self._options = options
        self._skip = skip
        self._modified: int | None = None
        self._file: io.FileIO | None = None

    def move_to(self, path: str) -> None:
        """Go on in this file, which the caller has found to begin with the same bytes."""
        self.close()
        self.path, self._file = path, io.FileIO(path)
        status = os.fstat(self._file.fileno())
        self.identity, self._modified = identity(status), None
        if self.offset > status.st_size:  # A copy, made before the last lines were written.
            self.offset = status.st_size
            self.tail = Mark.before(self._file, self.offset)
        self.update(status)

    def update(self, status: os.stat_result | None) -> bool:
        """Take note of the file's size. False if it no longer holds what was read from it.

        A file with no `status` has lost its name, and is there only if it is still open.
        """
        if status is None:
            if self._file is None:
                return False
            status = os.fstat(self._file.fileno())
        if (status.st_size, status.st_mtime_ns) == (self.size, self._modified):
            return True
        if (file := self._open()) is None or not self._has_marks(file):
            return False
        if status.st_size != self.size:
            self.changed_at = time.monotonic()
        self.size, self._modified = status.st_size, status.st_mtime_ns
        if self.head.length < MARK_BYTES:
            self.head = Mark.of(_read(file, 0, MARK_BYTES))
        return True

    def read(self, limit: int) -> Batch | None:
        if (file := self._open()) is None:
            return None
        if not self.decoder.offset:  # Compressed, or not yet known not to be.
            limit = min(limit, _COMPRESSED_BYTES)
        skipping = self.offset < self._skip
        data = _read(file, self.offset, min(limit, self._skip - self.offset) if skipping else limit)
        tail = Mark.before(file, self.offset + len(data))
        if not self._has_marks(file):  # Overwritten since the last update. The next will find out.
            self._modified = None
            return None
        self.offset, self.tail = self.offset + len(data), tail
        batch = self.decoder.feed(data)
        if skipping and batch is not None and batch.events.times is not None:
            self.passed = batch.events.times
        return None if skipping else batch

    def preview(self) -> Batch | None:
        if self.offset or self._skip or (file := self._open()) is None:
            return None
        return StreamDecoder(self.path, self._options).feed(_read(file, 0, _SAMPLE_BYTES))

    def ends_whole(self) -> bool:
        start = max(0, self.offset - _SAMPLE_BYTES)
        if (file := self._open()) is None:
            return False
        is_archive = compression_of(_read(file, 0, MARK_BYTES)) is not None
        return is_archive or ends_whole(_read(file, start, self.offset - start))

    def close(self) -> None:
        """Give up the descriptor. The file is opened again when it is needed."""
        if self._file is not None:
            self._file.close()
            self._file = None

    def state(self) -> dict[str, Any]:
        return {
            "path": self.path,
            "name": self._name,
            "inode": self.identity[1],
            "skip": self._skip,
            "head": self.head,
            "tail": self.tail,
            "offset": min(self.decoder.offset, self.offset),
            "decoder": self.decoder.state(),
        }

    @classmethod
    def resume(cls, state: dict[str, Any], options: ReadOptions) -> Cursor:
        """The device is left unknown, as it differs between machines. A search finds the file."""
        # Rejects keep their places through a rename, so that a store knows them again.
        name = state.get("name", state["path"])
        cursor = cls(name, options, state["skip"])
        cursor.path, cursor.identity = state["path"], (-1, state["inode"])
        cursor.head, cursor.tail = Mark(*state["head"]), Mark(*state["tail"])
        cursor.size = cursor.offset = state["offset"]
        cursor.decoder = StreamDecoder.resume(name, options, state["decoder"])
        return cursor

    def _has_marks(self, file: io.FileIO) -> bool:
        return self.head.is_in(file) and self.tail.is_in(file)

    def _open(self) -> io.FileIO | None:
        if self._file is None:
            try:
                self._file = io.FileIO(self.path)
            except FileNotFoundError:
                return None
            if identity(os.fstat(self._file.fileno())) != self.identity:
                self.close()
        return self._file


def _read(file: io.FileIO, start: int, length: int) -> bytes:
    file.seek(start)
    return file.read(length) or b""
