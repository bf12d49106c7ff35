"""Reading a SQLite store that is someone else's.

SQLite's readers make the log's two files if no job has. Made by a guest, who may not write the
store, they would stay and lock its owner out. So without a log a guest reads the bare file, and a
job that starts meanwhile keeps its commits in the log until the guest is done:

- SQLite's own shared lock on the file stops the last connection from folding the log in.
- A lock on the folder tells writers not to fold it in as it grows.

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
"""The start and length of what SQLite locks for a reader."""


def log_files(store: Path) -> tuple[Path, Path]:
    real = store.resolve()
    return Path(f"{real}-wal"), Path(f"{real}-shm")


def is_guest(store: Path) -> bool:
    return not (os.access(store, os.W_OK) and os.access(store.resolve().parent, os.W_OK))


@contextmanager
def visit(store: Path) -> Iterator[str]:
    """Gives the mode in which to open the store, for the length of the block."""
    with ExitStack() as file_lock, ExitStack() as folder_lock:
        if sys.platform == "linux":
            with suppress(OSError):
                # Of the descriptor, as a lock of the process would go with any that is closed.
                shared = struct.pack("hhqqi4x", fcntl.F_RDLCK, os.SEEK_SET, *_SHARED_BYTES, 0)
                fcntl.fcntl(file_lock.enter_context(_opened(store)), fcntl.F_OFD_SETLKW, shared)
                fcntl.flock(folder_lock.enter_context(_folder(store)), fcntl.LOCK_SH)
        log, index = map(_stamp, log_files(store))
        if log and (index or log[0]):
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
        except Exception:
            _check_unchanged(store, before)
            raise
        _check_unchanged(store, before)


def are_reading(store: Path) -> bool:
    """Whether a guest may be reading the bare file. Ask once the log exists: none begins then."""
    if sys.platform == "linux":
        with suppress(OSError), _folder(store) as folder:
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
    return False


def share_log(store: Path) -> None:
    """Give the log the store's group, so that all who may write the one may write the other."""
    if sys.platform != "win32":
        for path in log_files(store):
            with suppress(OSError):
                if path.lstat().st_gid != (group := store.stat().st_gid):
                    os.lchown(path, -1, group)


def _check_unchanged(store: Path, before: tuple[int, int] | None) -> None:
    """Other programs do not look for the folder's lock, and other systems have none."""
    if _stamp(store) != before:
        raise ProbstreamError(f"{store} was changed while it was being read; ask again")


def _stamp(path: Path) -> tuple[int, int] | None:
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


@contextmanager
def _folder(store: Path) -> Iterator[int]:
    # A writer cannot test a lock on the file: closing it would drop SQLite's locks.
    with _opened(store.resolve().parent) as descriptor:
        yield descriptor
