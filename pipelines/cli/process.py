"""Settings of the whole process, which the command may make and a library must not."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import platform
import re
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_REMOTE_STORAGE = re.compile(r"(s3|gs|azfs|hdfs)://", re.IGNORECASE)
# Beam imports each of these if it can, and does without it otherwise.
_REMOTE_CLIENTS = (
    "apache_beam.io.aws.s3filesystem",
    "apache_beam.io.azure.blobstoragefilesystem",
    "apache_beam.io.gcp.bigquery",
    "apache_beam.io.gcp.gcsfilesystem",
    "apache_beam.io.hadoopfilesystem",
    "bson",
)


def tune_process() -> None:
    """Tune the garbage collector and the allocator. Call this before importing Beam or Arrow."""
    # Importing Beam makes a great many lasting objects, and so do many open windows. At the
    # default of 700, the collector would walk through them again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # Taking them apart at the end would add a quarter of a second.
    if platform.libc_ver()[0] == "glibc":
        # Each batch needs the memory that the last one freed. Handing it back to the kernel in
        # between costs a page fault for every 4 KB. Arrow shares this heap instead of adding one.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def hide_pandas() -> None:
    """Arrow and Beam import pandas wherever it is installed, which is slow and of no use here."""
    sys.meta_path.insert(0, _BLOCKER)


def hide_remote_clients(arguments: str) -> None:
    """Spare Beam the import of its storage clients, unless a job's `arguments` name such storage.

    Like pandas, they are hidden only from a process that has called `hide_pandas`.
    """
    if not _REMOTE_STORAGE.search(arguments):
        _BLOCKER.hidden.update(_REMOTE_CLIENTS)


class _ImportBlocker:
    """An import hook under which the `hidden` modules seem not to be installed."""

    def __init__(self) -> None:
        self.hidden = {"pandas"}

    # Not `sys.modules["pandas"] = None`, which Arrow's compiled code takes for the module.
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in self.hidden:
            raise ModuleNotFoundError(f"the probstream command runs without {name}", name=name)


_BLOCKER = _ImportBlocker()
