"""Object stores and HDFS, through Beam's file systems. Beam is imported at the first use."""

from __future__ import annotations

import copy
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib import import_module
from typing import IO, Any

from ...errors import UsageError

_LIBRARIES = {
    "s3": ("boto3", "probstream[s3]"),
    "gs": ("google.cloud.storage", "apache-beam[gcp]"),
    "azfs": ("azure.storage.blob", "apache-beam[azure]"),
    "hdfs": ("hdfs", "apache-beam[hadoop]"),
}
"""For each scheme, a module that it needs and the extra that has it."""
_BUFFER_BYTES = 1 << 20
_WILDCARDS_ON = re.compile(r"[*?\[].*", re.DOTALL)

_options: Callable[[], Any] | None = None


def use_options(options: Callable[[], Any]) -> None:
    """Say where this process gets the `PipelineOptions` with endpoints and credentials."""
    global _options
    _options = cache(options)


def use_flags(flags: Sequence[str]) -> None:
    use_options(lambda: _parse(flags))


def candidates(pattern: str) -> list[str]:
    """Sorted files, among which are all that the name, folder or glob could stand for."""
    with _as_os_error():
        system, stem = _system(pattern), _WILDCARDS_ON.sub("", pattern)
        if stem != pattern:
            return sorted(system.below(stem))
        folder = pattern.rstrip("/") + "/"
        try:
            if found := sorted(system.below(folder)):
                return found
        except Exception:  # It is no folder, or this user may read and not list.
            with suppress(Exception):
                if system.exists(pattern):
                    return [pattern]
            raise
        is_bucket = folder.count("/") == 3
        return [pattern] if not is_bucket and system.exists(pattern) else []


def open_object(path: str) -> IO[bytes]:
    """Whatever goes wrong with it, now or in a later read, is an `OSError`."""
    with _as_os_error():
        return io.BufferedReader(_Object(_system(path).open(path)))


class _FileSystem:
    def __init__(self, beams: Any) -> None:
        self._beams = beams
        self.exists = beams.exists

    def below(self, prefix: str) -> Iterator[str]:
        (found,) = self._beams.match([f"{prefix}**"])
        for entry in found.metadata_list:
            inner = []
            # HDFS lists one level, and gives a folder as if it were an empty file.
            if self._beams.has_dirs() and not entry.size_in_bytes:
                with suppress(OSError):
                    inner = list(self.below(f"{entry.path}/"))
            yield from inner or ([] if entry.path.endswith("/") else [entry.path])

    def open(self, path: str) -> Any:
        return self._beams.open(path, compression_type="uncompressed")


class _S3:
    """Beam's own file system makes a session, and looks for credentials, at every call."""

    def __init__(self, client: Any) -> None:
        from apache_beam.io.aws.s3io import S3IO

        self._io = S3IO(copy.copy(client))  # The copy shares the session, and has its own stream.
        self.exists = self._io.exists

    def below(self, prefix: str) -> Iterator[str]:
        return (path for path, _ in self._io.list_files(prefix) if not path.endswith("/"))

    def open(self, path: str) -> Any:
        return self._io.open(path, read_buffer_size=_BUFFER_BYTES)


class _Object(io.RawIOBase):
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


def _system(path: str) -> _FileSystem | _S3:
    from apache_beam.io.filesystem import FileSystem
    from apache_beam.io.filesystems import FileSystems

    scheme = path.partition("://")[0]
    if scheme in _LIBRARIES:
        module, extra = _LIBRARIES[scheme]
        try:
            import_module(module)
        except ImportError:
            raise UsageError(f"reading {path} needs an extra: pip install '{extra}'") from None
    if all(system.scheme() != scheme for system in FileSystem.get_all_subclasses()):
        known = ", ".join(f"{name}://" for name in _LIBRARIES)
        raise UsageError(f"cannot read {path}: the file systems are {known}; or pipe it in")
    # A Beam pipeline, or one of its workers, has set its own.
    options = _options() if _options else FileSystems._pipeline_options or _parse([])
    FileSystems.set_options(options)
    if scheme == "s3":
        return _S3(_s3_client(options, path.split("/")[2]))
    return _FileSystem(FileSystems.get_filesystem(path))


def _parse(flags: Sequence[str]) -> Any:
    from apache_beam.options.pipeline_options import PipelineOptions

    return PipelineOptions(list(flags))


@lru_cache(maxsize=16)
def _s3_client(options: Any, bucket: str) -> Any:
    """One that has had an answer. Without credentials or a server, Beam would retry for minutes."""
    from apache_beam.io.aws.clients.s3.boto3_client import Client
    from botocore.exceptions import ClientError

    client = Client(options)
    try:
        client.client.head_bucket(Bucket=bucket)
    except ClientError as error:  # A refusal may be of this request alone.
        if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
            raise OSError(f"there is no bucket {bucket}") from None
    return client


@contextmanager
def _as_os_error() -> Iterator[None]:
    """Each store's library has exceptions of its own, and Beam nests them."""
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
