"""Creating a SQLite store: the first transaction goes to a draft file, which is linked into place.

Through the write-ahead log, every page would be written twice. Nobody reads a draft and a failure
discards it, so it needs no log. Unlike a rename, a hard link cannot replace a store that another
job created meanwhile.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...addresses.atomic_write import sync, temp_path
from .backend import ConcurrentCreate

_SYNC_SECONDS = 0.25
_ENDINGS = ("", "-wal", "-shm", "-journal")


def is_absent(store: Path) -> bool:
    """Whether neither the store nor any of its side files exists.

    SQLite would apply the leftover log or journal of a deleted store to a new file of that name.
    """
    return not any(os.path.lexists(f"{store.resolve()}{end}") for end in _ENDINGS)


@contextmanager
def drafting(store: Path) -> Iterator[Path]:
    """Yield the path of a draft, and link it into place as `store` when the block ends.

    The draft must be synced and closed by then. Raises `ConcurrentCreate` if it cannot be linked.
    """
    store = store.resolve()
    draft = temp_path(store)
    try:
        with _syncing_in_background(draft):
            yield draft
        if not (is_absent(store) and _linked(draft, store)):
            raise ConcurrentCreate
    finally:
        for end in _ENDINGS:
            with suppress(OSError):
                Path(f"{draft}{end}").unlink()
    with suppress(OSError):  # Some systems cannot sync a folder. SQLite ignores that too.
        sync(store.parent)


def _linked(draft: Path, store: Path) -> bool:
    """Hard-link the draft as the store. False if the name is taken or links are unsupported."""
    with suppress(OSError):
        store.hardlink_to(draft)
        return True
    return False


@contextmanager
def _syncing_in_background(draft: Path) -> Iterator[None]:
    """Sync the draft periodically while it grows, so that the commit has little to wait for."""
    done = threading.Event()

    def flush() -> None:
        while not done.wait(_SYNC_SECONDS):
            with suppress(OSError):
                sync(draft)

    thread = threading.Thread(target=flush, name="draft")
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
