"""Where a log goes when it is rotated, and how to tell its copies from new files."""

from __future__ import annotations

import contextlib
import io
import os
import re
from collections.abc import Container, Iterable
from pathlib import Path

from ...errors import ProbstreamError
from ...reading.formats.compression import Inflater, compression_of
from .cursor import MARK_BYTES, Cursor, Identity, Mark, identity

_ENOUGH_TO_INFLATE = 1 << 20


def find_again(cursor: Cursor, taken: Container[Identity]) -> str | None:
    """The file in the cursor's folder that now holds what it read.

    In order: the same file renamed; a longer version put in its place; a copy made just before
    it was truncated.
    """
    path = Path(cursor.path)
    suspects = []
    with contextlib.suppress(OSError), os.scandir(path.parent) as entries:
        for entry in entries:
            clues = (
                entry.inode() == cursor.identity[1],
                entry.name == path.name,
                _is_named_after(entry.name, path.name),
            )
            if any(clues):
                suspects.append((clues.index(True), str(path.with_name(entry.name))))
    for clue, suspect in sorted(suspects):
        with contextlib.suppress(OSError):
            status = Path(suspect).stat()
            if identity(status) in taken or (clue and not cursor.head.length):
                continue
            with io.FileIO(suspect) as file:
                short_copy = clue == 2 and status.st_size < cursor.offset
                if cursor.head.is_in(file) and (short_copy or cursor.tail.is_in(file)):
                    return suspect
    return None


def is_copy(path: str, cursors: Iterable[Cursor], former: Container[Mark]) -> bool | None:
    """Whether a new file is a copy, or an archive, of one that is or was followed.

    None if too little of it has been written to tell.
    """
    with io.FileIO(path) as file:
        start = file.read(MARK_BYTES) or b""
        if compression := compression_of(start):
            head = _inflated_head(path, compression, start + (file.read(_ENOUGH_TO_INFLATE) or b""))
            return head and (head in former or any(head == cursor.head for cursor in cursors))
    head, copy = Mark.of(start), Path(path)
    originals = (Path(cursor.path) for cursor in cursors if start and cursor.head == head)
    return any(o.parent == copy.parent and _is_named_after(copy.name, o.name) for o in originals)


def _is_named_after(name: str, original: str) -> bool:
    """As `app.log.1`, `app.log-20260105` and `app.1.log` are after `app.log`."""
    stem, dot, suffix = original.rpartition(".") if "." in original else (original, "", "")
    if name == original or not name.startswith(stem):
        return False
    suffix = re.escape(dot + suffix)
    return bool(re.fullmatch(rf"{suffix}[-._].+|[-._][-\d._]+{suffix}", name[len(stem) :]))


def _inflated_head(path: str, compression: str, data: bytes) -> Mark | None:
    head = b""
    try:
        for text in Inflater(path, compression).feed(data):
            if len(head := head + text) >= MARK_BYTES:
                break
    except ProbstreamError:
        return Mark(length=-1)  # Like no other. Reading the file will say what is wrong with it.
    return Mark.of(head[:MARK_BYTES]) if head else None
