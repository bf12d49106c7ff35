"""The files that some paths, folders and globs name, each with the cursor that reads it."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Sequence
from typing import Any

from ....errors import UsageError
from ....job.read_options import ReadOptions
from ....text import counted, say
from ...files.like_files import FormatCache
from ...files.listing import list_files
from .content import FoundFile, Listing, OpenFiles, identity, status_of
from .cursor import Cursor
from .ignored import IgnoredFiles
from .matching import Matching
from .retired import RetiredLog, RetiredLogs

_LINGER = 60.0


class Folder:
    """Keeps a cursor for each log, through renames, truncation, copies and compression.

    `cursors` are keyed by a serial number, since no name or inode lasts as long as a log. `ended`
    holds those whose log is gone, until the record that their decoder holds back has been taken.

    A file that leaves the listing, as a rotated or deleted log does, is followed until it has been
    silent for `_LINGER` seconds.
    """

    def __init__(
        self,
        patterns: Sequence[str],
        options: ReadOptions,
        latest: bool,
        state: dict[str, Any] | None,
    ) -> None:
        saved = state or {"files": {}, "count": 0, "retired": []}
        self._formats = formats = FormatCache(options)
        self.cursors = {n: Cursor.resume(file, formats) for n, file in saved["files"].items()}
        self.ended: dict[str, Cursor] = {}
        self._patterns = patterns
        self._count: int = saved["count"]
        self._open_files = OpenFiles()
        self._ignored = IgnoredFiles()
        self._retired = RetiredLogs(saved["retired"])
        self._unlisted_since: dict[Cursor, float] = {}
        gone = [cursor for cursor in self.scan(must_read=state is None) if cursor.file_end.length]
        if gone:
            others = f" and {counted(len(gone) - 1, 'other file')}" * (len(gone) > 1)
            say(
                f"warning: {gone[0].path}{others} had been removed or overwritten when the job "
                "resumed; any records added after the checkpoint are lost"
            )
        for cursor in self.cursors.values():
            if latest and state is None:
                cursor.skip_to_end()
            # So that files which were finished long ago hold no window open from the start.
            if status := status_of(cursor.path):
                cursor.changed_at -= max(0.0, time.time() - max(status.st_mtime, status.st_ctime))

    def scan(self, *, must_read: bool = False) -> list[Cursor]:
        """Note growth, new files and rotations. Returns the cursors whose log is gone.

        A file that cannot be opened is an error if `must_read`, and otherwise a warning.
        """
        # A file that is renamed during a listing may be in it under neither name, so look twice.
        gone = self._look(must_read=must_read) and self._look(must_read=must_read)
        self._retired.forget_nameless()
        for cursor in gone:
            cursor.warn_of_loss(cursor.unread_bytes)
            if cursor.read_prefix.last.length:
                self._retired.add(RetiredLog(cursor.names, cursor.compressed, cursor.read_prefix))
        self._end(set(gone))
        return gone

    def state(self) -> dict[str, Any]:
        files = {name: cursor.state() for name, cursor in (self.cursors | self.ended).items()}
        return {"files": files, "count": self._count, "retired": self._retired.state()}

    def close(self) -> None:
        self._open_files.close()

    def _look(self, *, must_read: bool) -> list[Cursor]:
        """Match the cursors with the files, once. Returns the cursors that have no file.

        Sizes are noted before the folder is listed. So a copy that lacks bytes which will be
        read is in the listing, and is compared with its original while that is still there.
        """
        were_empty = {cursor for cursor in self.cursors.values() if not cursor.file_end.length}
        followed, unmoved = self._refresh()
        # Only now that an empty file has text can it be told whether it is a copy.
        filled = {cursor for cursor in were_empty if cursor.file_end.length}
        followed = [cursor for cursor in followed if cursor not in filled]
        unclaimed = self._list(followed, unmoved)
        unclaimed = _reopen(filled, unclaimed) | unclaimed
        self._end(filled)

        expired = self._expired(followed)
        staying = {cursor: None for cursor in followed if cursor not in expired}
        lost = [cursor for cursor in self.cursors.values() if cursor not in staying]
        matching = Matching(
            staying, lost, self._ignored, self._retired, self._open_files, self._formats
        )
        matching.run(unclaimed)
        for cursor in matching.new:
            self.cursors[str(self._count)] = cursor
            self._count += 1
        self._report(matching, must_read=must_read)
        return list(matching.lost)

    def _report(self, matching: Matching, *, must_read: bool) -> None:
        if must_read and matching.errors:
            self.close()
            raise UsageError(matching.errors[0])
        for error in matching.errors:
            say(f"warning: {error}; it is left out until that changes")
        # A file may seem to be outside the listing only because it is newer than that.
        for path in sorted({*matching.missed} - {*self._paths()}) if matching.missed else ():
            say(
                f"warning: {path} was written and rotated while the job was not looking, and is "
                "not read; follow its folder or a glob, so that rotated files are read too"
            )

    def _paths(self) -> dict[str, None]:
        return dict.fromkeys(path for pattern in self._patterns for path in list_files(pattern))

    def _refresh(self) -> tuple[list[Cursor], set[Cursor]]:
        """The cursors that still have their file, and those whose path still names it."""
        followed, unmoved = [], set()
        for cursor in self.cursors.values():
            if cursor.is_attached:
                status = status_of(cursor.path)
                is_unmoved = status is not None and identity(status) == cursor.text.identity
                if cursor.refresh(status if is_unmoved else None):
                    followed.append(cursor)
                    if is_unmoved:
                        unmoved.add(cursor)
        return followed, unmoved

    def _list(self, followed: list[Cursor], unmoved: set[Cursor]) -> Listing:
        """The listed files that have no cursor. Notes which cursors are listed, and where."""
        paths = self._paths()
        for cursor in followed:
            cursor.listed = cursor in unmoved and cursor.path in paths
        known_paths = {cursor.path for cursor in followed if cursor.listed}
        by_identity = {cursor.text.identity: cursor for cursor in followed}
        unclaimed: Listing = {}
        for path in paths:
            if path in known_paths or (status := status_of(path)) is None:
                continue
            if (cursor := by_identity.get(identity(status))) is None:
                unclaimed.setdefault(identity(status), FoundFile(path, status))
            elif not cursor.listed:
                cursor.rename(path)
                cursor.listed = True
        return unclaimed

    def _expired(self, followed: list[Cursor]) -> set[Cursor]:
        """The cursors that have been unlisted, silent and read to their end for long enough."""
        now, since = time.monotonic(), self._unlisted_since
        self._unlisted_since = {c: since.get(c, now) for c in followed if not c.listed}
        for cursor in followed:
            cursor.text.keep_open = not cursor.listed
        return {
            cursor
            for cursor, left_at in self._unlisted_since.items()
            if now > max(left_at, cursor.changed_at) + _LINGER
            and (cursor.refused or not cursor.has_unread)
        }

    def _end(self, gone: set[Cursor]) -> None:
        """Drop these cursors, but keep in `ended` those whose decoder holds a record back."""
        for name in [name for name, cursor in self.cursors.items() if cursor in gone]:
            cursor = self.cursors.pop(name)
            cursor.close()
            # Before unread bytes, what the decoder holds is only a part of a record.
            if cursor.decoder.holds_back and not cursor.has_unread and not cursor.refused:
                self.ended[name] = cursor


def _reopen(cursors: set[Cursor], listing: Listing) -> Listing:
    """The files of those cursors that are not in the listing, having been renamed or deleted."""
    files: Listing = {}
    for cursor in cursors:
        if cursor.text.identity not in listing:
            with contextlib.suppress(OSError):
                text = cursor.text.reopened()
                files[text.identity] = FoundFile(cursor.path, text.first_status, text=text)
    return files
