"""Settings of the whole process, which the command may make and a library must not."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    """Call before Beam and Arrow are imported."""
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
