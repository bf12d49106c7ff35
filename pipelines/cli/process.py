"""Settings of the whole process, which the command may make and a library must not."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import platform
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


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
    sys.meta_path.insert(0, _PandasBlocker())


class _PandasBlocker:
    # Not `sys.modules["pandas"] = None`, which Arrow's compiled code takes for the module.
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the probstream command runs without pandas", name=name)
