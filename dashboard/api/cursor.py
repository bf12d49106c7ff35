"""The `since` cursor, with which a polling browser is sent only the steps that have changed.

A step is one point on the charts' time axis. The cursor records what the browser already has.
"""

from __future__ import annotations

import zlib

from ...pipelines.errors import UsageError
from ...pipelines.store.querying.snapshot import StoreSnapshot
from .changes import Changes, StoreVersion
from .params import Keys
from .steps import Step, TimeFrame


def cursor_at(snapshot: StoreSnapshot, frame: TimeFrame) -> str:
    """A response's cursor: the store's version, the range, and a checksum of the steps' length."""
    return f"{StoreVersion.of(snapshot)}_{frame.start}_{frame.end}_{_interval_checksum(frame)}"


def outdated(
    cursor: str, snapshot: StoreSnapshot, frame: TimeFrame, keys: Keys
) -> set[Step] | None:
    """The steps that were written to, or entered or left the range, since the cursor.

    Returns None if the whole series must be sent again.
    """
    identity, *numbers = cursor.split("_")
    try:
        revision, horizon, start, end, checksum = map(int, numbers)
        # A browser that is far behind gains nothing from a partial answer.
        near = frame.start <= end <= frame.end and end - start <= 2 * (frame.end - frame.start)
        fits_bigint = abs(revision) < 2**63  # The store is queried with it.
        if checksum != _interval_checksum(frame) or not near or not fits_bigint:
            return None
        before = set(TimeFrame(start, end, frame.interval).steps)
    except (ValueError, UsageError):
        return None
    if (changes := Changes.since(snapshot, StoreVersion(identity, revision, horizon))) is None:
        return None
    steps = set(frame.steps)
    return (steps ^ before) | {step for step in steps if changes.touch(keys, *step)}


def _interval_checksum(frame: TimeFrame) -> int:
    return zlib.crc32(repr(frame.interval).encode())
