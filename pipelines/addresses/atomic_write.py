"""Atomic, durable file writes: write to a temporary path, sync it, and rename it."""

from __future__ import annotations

import os
import secrets
import sys
from pathlib import Path


def temp_path(path: Path) -> Path:
    """A new hidden path in the same folder. It ends in the file's name, to identify leftovers."""
    return path.with_name(f".probstream-{secrets.token_hex(8)}-{path.name[-20:]}.tmp")


def sync(path: Path) -> None:
    """Flush a file's bytes, or a folder's entries, to disk, so that they survive a power cut."""
    # Windows cannot open a folder, and flushes only a file that is open for writing.
    on_windows = sys.platform == "win32"
    if on_windows and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if on_windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
