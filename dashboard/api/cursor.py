"""What a page already has, so that it is sent only the steps that differ."""

from __future__ import annotations

from ...pipelines.store.querying.snapshot import Snapshot
from .ask import Keys
from .changes import Changes
from .scale import Frame

Step = tuple[int, int]


def cursor_at(snapshot: Snapshot, frame: Frame) -> str:
    return f"{snapshot.identity}_{snapshot.revision}_{frame.start}_{frame.end}_{frame.every}"


def outdated(cursor: str, snapshot: Snapshot, frame: Frame, keys: Keys) -> set[Step] | None:
    """The steps that were written to, came or went since the cursor. None means all of them."""
    identity, *numbers = cursor.split("_")
    try:
        revision, start, end, every = map(int, numbers)
    except ValueError:
        return None
    # A page that is far behind gains nothing from a patch.
    comparable = every == frame.every and end - start <= 2 * (frame.end - frame.start)
    changes = comparable and abs(revision) < 2**63 and Changes.since(snapshot, identity, revision)
    if not changes or not frame.start <= end <= frame.end:
        return None
    steps = set(frame.steps)
    moved = steps ^ set(Frame(start, end, every).steps)
    return moved | {step for step in steps if changes.touch(keys, *step)}
