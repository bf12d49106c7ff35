"""How many threads a finite job gets on this machine, and how much each reads at a time."""

from __future__ import annotations

import os

from ...sources.finite.planning import ScanPlan

_MAX_THREADS = 4
"""Arrow and numpy release the GIL, but the Python between their calls does not."""
_BYTES_PER_THREAD = 8_000_000


def threads(plan: ScanPlan) -> int:
    worthwhile = sum(split.size for split in plan.splits) // _BYTES_PER_THREAD
    return max(1, min(_cores(), _MAX_THREADS, len(plan.splits), worthwhile))


def block_bytes() -> int:
    """Bytes to read at once. Few save memory, but threads need more, or they queue for the GIL."""
    return (4 if _cores() == 1 else 16) << 20


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
