"""Exactly-once delivery to files, which can only grow.

A job writes its rows at once, and saves each file's offset with its checkpoint. After a crash it
truncates the file to that offset, and then writes the rest again. A store needs no offset, since a
row replaces its earlier self. What a topic or a pipe was sent cannot be taken back.
"""

from __future__ import annotations

import os
import re
import secrets
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..addresses.atomic_write import sync
from ..errors import writing
from ..text import counted, say

OutputOffset = dict[str, Any]
"""How far one file or Parquet folder has come. It is JSON data, and part of a checkpoint."""

_TAIL_BYTES = 1024
_ROTATION = re.compile(r"[-._\d]")


class OutputOffsets:
    """The offsets of all the files and Parquet folders that a live job writes.

    `saved` are those of the checkpoint to go back to. `owner` is in the name of each Parquet file,
    and tells it from those of other jobs in the same folder.
    """

    def __init__(
        self, owner: str | None = None, saved: Mapping[str, OutputOffset] | None = None
    ) -> None:
        self.owner = owner or secrets.token_hex(4)
        self._saved = dict(saved or {})
        self._outputs: dict[str, Callable[[], OutputOffset]] = {}

    def register(self, path: Path, offset: Callable[[], OutputOffset]) -> None:
        """Truncate an output to its saved offset, if any. `offset` gives it at each checkpoint."""
        self._outputs[str(path)] = offset
        if (saved := self._saved.pop(str(path), None)) is not None:
            with writing(path):
                (_rewind_folder if "part" in saved else _rewind_file)(path, saved)

    def note_unregistered(self) -> None:
        for name in self._saved:
            say(f"note: {name} is no longer an output, so it keeps its rows since the checkpoint")

    def current(self) -> dict[str, OutputOffset]:
        """Each output's offset. On return, all that was written before is on disk."""
        return {name: offset() for name, offset in self._outputs.items()}


def file_offset(path: Path) -> OutputOffset:
    with writing(path):
        sync(path)
        status = path.stat()
        return {"inode": status.st_ino, "size": status.st_size, "tail": _tail(path, status.st_size)}


def folder_offset(folder: Path, owner: str, last_part: str) -> OutputOffset:
    """A Parquet folder's offset is the name of the job's last file, since those names ascend."""
    with writing(folder):
        sync(folder)
    return {"owner": owner, "part": last_part}


def parts_of(folder: Path, owner: str) -> Iterator[Path]:
    return folder.glob(f"part-*-{owner}.parquet")


def _rewind_folder(folder: Path, offset: OutputOffset) -> None:
    later = [part for part in parts_of(folder, offset["owner"]) if part.name > offset["part"]]
    for path in (*later, *folder.glob(f".probstream-*{offset['owner']}.parquet.tmp")):
        path.unlink()
    if later:
        say(f"took back the files written to {folder} since the checkpoint: {len(later):,}")


def _rewind_file(path: Path, offset: OutputOffset) -> None:
    """Truncate the file, or its rotated self, if that still has the bytes before the offset."""
    rotated = (
        other
        for other in path.parent.iterdir()
        if len(other.name) > len(path.name)
        and _ROTATION.sub("", other.name) == _ROTATION.sub("", path.name)
        and other.lstat().st_ino == offset["inode"]
    )
    for candidate in (*rotated, path):
        if candidate.is_file() and _tail(candidate, offset["size"]) == offset["tail"]:
            _cut(candidate, offset["size"])
            if candidate != path and path.is_file():  # It was begun after the checkpoint.
                _cut(path, 0)
            return
    say(f"warning: {path} was moved or changed, so rows written since the checkpoint may repeat")


def _cut(path: Path, size: int) -> None:
    if surplus := path.stat().st_size - size:
        os.truncate(path, size)
        say(f"took back the {counted(surplus, 'byte')} written to {path} since the checkpoint")


def _tail(path: Path, size: int) -> int | None:
    """A checksum of the bytes just before `size`, if the file is that long."""
    with path.open("rb") as file:
        start = file.seek(max(0, size - _TAIL_BYTES))
        data = file.read(size - start)
    return zlib.crc32(data) if start + len(data) == size else None
