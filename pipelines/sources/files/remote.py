"""Lists and opens remote files, through Beam's file systems. Beam is imported at the first use.

`beam_flags` are the pipeline options, such as `--s3_endpoint_url`, with endpoints and credentials.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib import import_module
from typing import IO, Any

from ...errors import UsageError
from .object_stores import FILE_SYSTEMS, RemoteFileSystem

BeamFlags = tuple[str, ...]

_FROM_FIRST_WILDCARD = re.compile(r"[*?\[].*", re.DOTALL)


def candidates(pattern: str, beam_flags: BeamFlags) -> list[str]:
    """Sorted URLs that include every file that a name, folder or glob could match."""
    with _as_os_error():
        system, stem = _file_system(pattern, beam_flags), _FROM_FIRST_WILDCARD.sub("", pattern)
        if stem != pattern:
            return sorted(system.list_prefix(stem))
        folder = pattern.rstrip("/") + "/"
        try:
            if found := sorted(system.list_prefix(folder)):
                return found
        except Exception:  # It is no folder, or this user may read and not list.
            with suppress(Exception):
                if system.exists(pattern):
                    return [pattern]
            raise
        is_bucket = folder.count("/") == 3
        return [pattern] if not is_bucket and system.exists(pattern) else []


def open_object(path: str, beam_flags: BeamFlags) -> IO[bytes]:
    """Open a remote file. Any failure, now or in a later read, is an `OSError`."""
    with _as_os_error():
        return io.BufferedReader(_RemoteFile(_file_system(path, beam_flags).open(path)))


class _RemoteFile(io.RawIOBase):
    """Wraps a file of Beam's so that its errors are `OSError`s."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with _as_os_error():
            return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        with _as_os_error():
            return self._file.readinto(buffer)

    def close(self) -> None:
        self._file.close()
        super().close()


def _file_system(path: str, beam_flags: BeamFlags) -> RemoteFileSystem:
    """The file system for a URL. Names the extra to install if its library is missing."""
    kind = FILE_SYSTEMS.get(path.partition("://")[0], RemoteFileSystem)
    if kind.dependency:
        module, extra = kind.dependency
        try:
            import_module(module)
        except ImportError:
            raise UsageError(f"reading {path} needs an extra: pip install '{extra}'") from None
    return kind(_parse(beam_flags), path)


@lru_cache(maxsize=16)
def _parse(flags: BeamFlags) -> Any:
    from apache_beam.options.pipeline_options import PipelineOptions

    return PipelineOptions(list(flags))


@contextmanager
def _as_os_error() -> Iterator[None]:
    """Raise an `OSError` with the root cause, in place of a client library's nested exceptions."""
    try:
        yield
    except UsageError:
        raise
    except Exception as error:
        cause: Any = error
        while details := getattr(cause, "exception_details", None):
            cause = next(iter(details.values()))
        text = getattr(cause, "message", None) or getattr(cause, "strerror", None) or cause
        raise OSError(str(text)) from error
