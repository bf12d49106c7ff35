"""The `since` cursor, which records what a page has, so that it is sent only the changed steps."""

from __future__ import annotations

import zlib

from ...pipelines.errors import UsageError
from ...pipelines.store.querying.snapshot import Snapshot
from .ask import Keys
from .changes import Changes, Version
from .steps import Frame, Step


def cursor_at(snapshot: Snapshot, frame: Frame) -> str:
    """The cursor of a response: the store's version, the range, and a checksum of the step."""
    return f"{Version.of(snapshot)}_{frame.start}_{frame.end}_{_pace(frame)}"


def outdated(cursor: str, snapshot: Snapshot, frame: Frame, keys: Keys) -> set[Step] | None:
    """The steps that were written to, or entered or left the range, since the cursor.

    Returns None if the whole series must be sent again.
    """
    identity, *numbers = cursor.split("_")
    try:
        revision, horizon, start, end, pace = map(int, numbers)
        # A page that is far behind gains nothing from a patch.
        near = frame.start <= end <= frame.end and end - start <= 2 * (frame.end - frame.start)
        if pace != _pace(frame) or not near or abs(revision) >= 2**63:
            return None
        before = set(Frame(start, end, frame.pace).steps)
    except (ValueError, UsageError):
        return None
    if (changes := Changes.since(snapshot, Version(identity, revision, horizon))) is None:
        return None
    steps = set(frame.steps)
    return (steps ^ before) | {step for step in steps if changes.touch(keys, *step)}


def _pace(frame: Frame) -> int:
    return zlib.crc32(repr(frame.pace).encode())
