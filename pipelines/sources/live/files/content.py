"""The content of a local file, by offset and decompressed, and fingerprints of parts of it."""

from __future__ import annotations

import io
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ....errors import ProbstreamError
from ...formats.compression import Decompressor, compression_of

FINGERPRINT_BYTES = 64 << 10
"""Enough to span several rows of a wide table, whose header and row ends may all be alike."""

_MOST_OPEN = 64

Identity = tuple[int, int]
"""A file's device and inode. It survives a rename, but a new file may reuse it."""


def identity(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


def version_of(status: os.stat_result) -> tuple[int, ...]:
    """A file's size, and the dates that change with its content, name or permissions."""
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def status_of(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)  # noqa: PTH116 (which is several times as fast as Path's)
    except OSError:
        return None


class Fingerprint(NamedTuple):
    """The CRC-32 of `length` bytes from `start`. An empty fingerprint matches no file."""

    start: int = 0
    length: int = 0
    checksum: int = 0

    @property
    def end(self) -> int:
        return self.start + self.length


class OpenFiles:
    """The files that hold a descriptor. When there are too many, the least recently used closes."""

    def __init__(self) -> None:
        self._texts: dict[FileText, None] = {}

    def use(self, text: FileText) -> None:
        self._texts.pop(text, None)
        if len(self._texts) >= _MOST_OPEN:
            oldest = next((t for t in self._texts if not t.keep_open), next(iter(self._texts)))
            oldest.close()
        self._texts[text] = None

    def forget(self, text: FileText) -> None:
        self._texts.pop(text, None)

    def close(self) -> None:
        for text in list(self._texts):
            text.close()


class StoredBytes:
    """A file's bytes as they are on disk. After `close`, the next read opens the file again."""

    def __init__(self, path: str, on_use: Callable[[], None], descriptor: int | None) -> None:
        self.path, self._on_use = path, on_use
        self._file: io.FileIO | None = io.FileIO(path if descriptor is None else descriptor)
        self.identity = identity(os.fstat(self._file.fileno()))

    def read(self, start: int, length: int) -> bytes:
        file = self._open()
        file.seek(start)
        return file.read(length) or b""

    def status(self) -> os.stat_result:
        return os.fstat(self.descriptor())

    def descriptor(self) -> int:
        return self._open().fileno()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def _open(self) -> io.FileIO:
        self._on_use()
        if self._file is None:
            self._file = io.FileIO(self.path)
            if identity(os.fstat(self._file.fileno())) != self.identity:
                self.close()
                raise FileNotFoundError(f"{self.path} is now another file")
        return self._file


class FileText:
    """What a file holds once any gzip or zstd is undone. A log and its archive have one text.

    An archive can only be inflated forwards. So a read may begin up to `FINGERPRINT_BYTES` before
    the last one did, and going back further inflates the archive again from its start.

    `keep_open` marks a file that may have been deleted, and so lasts only as long as its
    descriptor. `keep_inflater` marks an archive that is partly read. `first_status` and
    `first_end` describe the stored bytes as they were when the file was opened.
    """

    def __init__(self, path: str, open_files: OpenFiles, descriptor: int | None = None) -> None:
        self.keep_open, self.keep_inflater = descriptor is not None, False
        self._open_files = open_files
        self.stored = StoredBytes(path, lambda: open_files.use(self), descriptor)
        # Taken before any comparison, so that a truncation after it cannot go unnoticed.
        self.first_status = self.stored.status()
        self.first_end = fingerprint_before(self.stored, self.first_status.st_size)
        self.compression = compression_of(self.stored.read(0, 4))
        self._rewind()

    @property
    def path(self) -> str:
        return self.stored.path

    @property
    def identity(self) -> Identity:
        return self.stored.identity

    def has_name(self) -> bool:
        """False once the file has been deleted, or another has been renamed over it."""
        return self.stored.status().st_nlink > 0

    def reopened(self) -> FileText:
        """The same file as it is now, even if it has been renamed or deleted."""
        return FileText(self.path, self._open_files, os.dup(self.stored.descriptor()))

    def close(self) -> None:
        """Free the descriptor and memory. The next read opens the file again."""
        self._open_files.forget(self)
        self.stored.close()
        if not self.keep_inflater:
            self._rewind()

    def _rewind(self) -> None:
        self.bytes_inflated = 0
        self._inflater = Decompressor(self.path, self.compression)
        self._pieces: Iterator[bytes] = iter(())
        self._window, self._window_start = bytearray(), 0

    def read(self, start: int, length: int) -> bytes:
        if self.compression is None:
            return self.stored.read(start, length)
        if start < self._window_start:
            self._rewind()
        while self._window_start + len(self._window) < start + length and self._inflate():
            stale = max(0, min(start - self._window_start, len(self._window)) - FINGERPRINT_BYTES)
            del self._window[:stale]
            self._window_start += stale
        start -= self._window_start
        return bytes(self._window[start : start + length])

    def length(self) -> int:
        """The length of the text so far. An archive is inflated to its end to find it."""
        if self.compression is None:
            return self.stored.status().st_size
        self.read(sys.maxsize, 0)
        return self._window_start + len(self._window)

    def is_cut_short(self) -> bool:
        """Whether the file ends in the middle of a compressed member."""
        self.length()
        return self._inflater.unfinished

    def _inflate(self) -> bool:
        """Add a piece to the window. False at the end of the file."""
        try:
            if (piece := next(self._pieces, None)) is not None:
                self._window += piece
                return True
        except ProbstreamError:
            self._rewind()  # So that the next read meets the damage again.
            raise
        data = self.stored.read(self.bytes_inflated, FINGERPRINT_BYTES)
        self.bytes_inflated += len(data)
        self._pieces = self._inflater.feed(data)
        return bool(data)


class FoundFile(NamedTuple):
    """A file that no cursor reads. It comes with its `text` if its path may no longer name it.

    One that is not `wanted` lies outside the listing, so it is read only to finish a lost log.
    """

    path: str
    status: os.stat_result
    wanted: bool = True
    text: FileText | None = None


Listing = dict[Identity, FoundFile]


def fingerprint_before(source: StoredBytes | FileText, end: int) -> Fingerprint:
    """The fingerprint of the last `FINGERPRINT_BYTES` before `end`."""
    start = max(0, end - FINGERPRINT_BYTES)
    data = source.read(start, end - start)
    return Fingerprint(start, len(data), zlib.crc32(data))


def holds(source: StoredBytes | FileText, fingerprint: Fingerprint) -> bool:
    """Whether the source has the fingerprint's bytes, at the same place."""
    start, length, checksum = fingerprint
    data = source.read(start, length)
    return 0 < len(data) == length and zlib.crc32(data) == checksum
