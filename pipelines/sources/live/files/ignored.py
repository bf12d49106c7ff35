"""Listed files that have nothing to read, remembered so that each scan need not open them."""

from __future__ import annotations

import os
from collections.abc import Container
from typing import NamedTuple

from .content import Identity, Listing, identity, version_of
from .cursor import Cursor
from .rotation import uncompressed_name

_LARGE_ARCHIVE = 1 << 20


class _Entry(NamedTuple):
    """An ignored file: its version when last seen, and the followed file that it copies, if any.

    `is_due` marks one to examine as soon as it stops changing.
    """

    version: tuple[int, ...]
    original: Cursor | None
    is_due: bool = False


class IgnoredFiles:
    """Copies of followed files, archives with no text yet, and files that cannot be opened."""

    def __init__(self) -> None:
        self._entries: dict[Identity, _Entry] = {}

    def add(self, status: os.stat_result, original: Cursor | None = None) -> None:
        self._entries[identity(status)] = _Entry(version_of(status), original)

    def remove(self, file: Identity) -> None:
        self._entries.pop(file, None)

    def original_of(self, file: Identity) -> Cursor | None:
        entry = self._entries.get(file)
        return entry and entry.original

    def due(self, listing: Listing, lost: Container[Cursor]) -> Listing:
        """The files to examine: those that are new, have changed, or whose original is `lost`."""
        self._entries = {key: entry for key, entry in self._entries.items() if key in listing}
        due = {}
        for key, file in listing.items():
            entry, version = self._entries.get(key), version_of(file.status)
            if entry is None or (entry.original and entry.original in lost):
                due[key] = file
            elif entry.version != version and _is_large_archive(file.path, entry):
                # Each comparison inflates all of it, so wait until it has stopped growing.
                self._entries[key] = _Entry(version, entry.original, is_due=True)
            elif entry.version != version or entry.is_due:
                due[key] = file
        return due


def _is_large_archive(path: str, entry: _Entry) -> bool:
    size = entry.version[0]
    return bool(entry.original) and size > _LARGE_ARCHIVE and uncompressed_name(path) != path
