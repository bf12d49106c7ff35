"""Reading a SQLite store without the right to write to it.

A SQLite reader creates the write-ahead log's two files (-wal and -shm) if they are missing. If a
read-only user created them, they would stay and lock the store's owner out. So when there is no
log, that user reads the main file as immutable, and two locks make a job that starts meanwhile keep
its commits in the log:

- SQLite's own shared lock on the file stops the WAL checkpoint when the last connection closes.
- A lock on the folder tells writers to turn off automatic WAL checkpoints.

See https://sqlite.org/wal.html#read_only_databases and https://sqlite.org/walformat.html.
"""

from __future__ import annotations

import os
import struct
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ...errors import ProbstreamError

if sys.platform == "linux":
    import fcntl

_SHARED_BYTES = (0x4000_0002, 510)
"""The offset and length of the byte range that SQLite locks for a reader."""


def wal_files(store: Path) -> tuple[Path, Path]:
    """The paths of the store's write-ahead log and of the log's index."""
    real = store.resolve()
    return Path(f"{real}-wal"), Path(f"{real}-shm")


def is_read_only(store: Path) -> bool:
    """Whether this user lacks the right to write to the store or to its folder."""
    return not (os.access(store, os.W_OK) and os.access(store.resolve().parent, os.W_OK))


@contextmanager
def open_read_only(store: Path) -> Iterator[str]:
    """Take a read-only user's locks, and yield the URI `mode` to open the store in."""
    with ExitStack() as file_lock, ExitStack() as folder_lock:
        if sys.platform == "linux":
            with suppress(OSError):
                # An OFD lock, since closing any descriptor of the file drops a process's lock.
                shared = struct.pack("hhqqi4x", fcntl.F_RDLCK, os.SEEK_SET, *_SHARED_BYTES, 0)
                fcntl.fcntl(file_lock.enter_context(_opened(store)), fcntl.F_OFD_SETLKW, shared)
                folder = folder_lock.enter_context(_opened(store.resolve().parent))
                fcntl.flock(folder, fcntl.LOCK_SH)
        wal, index = map(_stamp, wal_files(store))
        if wal and (index or wal[0]):
            if not index:
                raise ProbstreamError(
                    f"cannot read {store}: it has a -wal file but no -shm file; "
                    "open it once as a user who may write to it"
                )
            folder_lock.close()
            yield "ro"
            return
        before = _stamp(store)
        try:
            yield "ro&immutable=1"
        finally:
            # Other programs ignore the folder's lock, and other systems have no such lock.
            if _stamp(store) != before:
                raise ProbstreamError(f"{store} was changed while it was being read; ask again")


def has_immutable_readers(store: Path) -> bool:
    """Whether a read-only user may be reading the main file as immutable.

    Call this once the log exists, since no such read begins after that. It tests the folder's lock:
    opening and closing the file itself would drop SQLite's locks.
    """
    if sys.platform == "linux":
        with suppress(OSError), _opened(store.resolve().parent) as folder:
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
    return False


def share_wal_files(store: Path) -> None:
    """Give the WAL files the store's group, so that all who may write the store may write them."""
    if sys.platform != "win32":
        for path in wal_files(store):
            with suppress(OSError):
                if path.lstat().st_gid != (group := store.stat().st_gid):
                    os.lchown(path, -1, group)


def _stamp(path: Path) -> tuple[int, int] | None:
    """A file's size and modification time, or None if it does not exist."""
    with suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return None


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
