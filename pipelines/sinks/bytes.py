"""Where bytes go: a file that appears whole, a file that grows, or standard output."""

from __future__ import annotations

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from ..addresses.atomic_write import temp_path
from ..errors import writing
from ..text import write_whole
from . import resume
from .offsets import OutputOffset, OutputOffsets, file_offset


class ByteSink(Protocol):
    """Takes bytes until it is closed or aborted."""

    def write(self, data: bytes, /) -> None: ...
    def close(self) -> None: ...
    def abort(self) -> None: ...


class WholeFile:
    """A file that appears whole: it is written under a hidden name, and renamed on `close`."""

    def __init__(self, path: Path) -> None:
        self._name, self._path = path, path.resolve()  # A link stays a link.
        self._draft = temp_path(self._path)
        with writing(path):
            self.file = self._draft.open("xb")
        with suppress(OSError):
            shutil.copymode(self._path, self._draft)

    def write(self, data: bytes, /) -> None:
        with writing(self._name):
            self.file.write(data)

    def close(self) -> None:
        if self.file.closed:
            return
        try:
            with writing(self._name):
                self.file.flush()
                os.fsync(self.file.fileno())
                self.file.close()
                self._draft.replace(self._path)
        finally:
            self.abort()

    def abort(self) -> None:
        with suppress(OSError):
            self.file.close()
        self._draft.unlink(missing_ok=True)


class GrowingFile:
    """A file that is appended to. It is opened afresh for each batch, so that it can be rotated."""

    def __init__(self, path: Path, header: bytes, offsets: OutputOffsets) -> None:
        self._path, self._header = path, header
        offsets.register(path, self._offset)
        resume.mend_last_line(path, csv=bool(header))
        self.write(b"")

    def write(self, data: bytes, /) -> None:
        with writing(self._path), self._path.open("ab") as file:
            file.write(data if file.tell() else self._header + data)

    def close(self) -> None:
        pass

    abort = close

    def _offset(self) -> OutputOffset:
        self.write(b"")  # It may have been rotated since the last rows.
        return file_offset(self._path)


class PipeSink:
    """A device or a named pipe. It stays open, because closing it would end its reader."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with writing(path):
            self._file = path.open("ab")

    def write(self, data: bytes, /) -> None:
        with writing(self._path):
            self._file.write(data)
            self._file.flush()

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()

    abort = close


class StandardOutput:
    """Standard output or, with `error`, standard error. Each batch is flushed."""

    def __init__(self, *, error: bool = False) -> None:
        self._error = error

    def write(self, data: bytes, /) -> None:
        stream, name = (sys.stderr, "error") if self._error else (sys.stdout, "output")
        with writing(f"standard {name}"):
            try:
                write_whole(stream, data)
            except OSError:
                # Or Python would try to flush what is left at exit, and fail again.
                with Path(os.devnull).open("wb") as nowhere:
                    os.dup2(nowhere.fileno(), stream.fileno())
                raise

    def close(self) -> None:
        pass

    abort = close
