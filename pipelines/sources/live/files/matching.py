"""Deciding what a file without a cursor is: a log that has moved, a copy of one, or a new log.

A file is a copy only as far as its text is known to be that of a file with a related name.
Whatever lies beyond is read. Candidates are looked up by inode and by name, so the work for one
file does not grow with the folder.
"""

from __future__ import annotations

import contextlib
import os
from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import islice
from pathlib import Path

from ....errors import ProbstreamError
from ....text import counted, say
from ...files.like_files import FormatCache
from ...formats.compression import may_become_compressed
from .content import FileText, FoundFile, Listing, OpenFiles, identity, status_of
from .cursor import Cursor
from .ignored import IgnoredFiles
from .record_ends import has_whole_record
from .retired import REMEMBERED, RetiredLogs
from .rotation import Overlap, original_names, overlap_of, warn_of_short_copy


class _NameIndex:
    """Cursors by their names, to find the ones of which a file may be a copy."""

    def __init__(self, cursors: Iterable[Cursor]) -> None:
        self._by_name: dict[str, list[Cursor]] = defaultdict(list)
        for cursor in cursors:
            self.add(cursor)

    def add(self, cursor: Cursor) -> None:
        for name in cursor.names:
            self._by_name[name].append(cursor)

    def originals_of(self, path: str) -> list[Cursor]:
        """The cursors with a related name, those that have read most first."""
        found = (c for name in original_names(path) for c in self._by_name.get(name, ()))
        return sorted(dict.fromkeys(found), key=lambda cursor: -cursor.offset)


class Matching:
    """One pass that gives files to cursors. `followed` cursors have a file, and `lost` ones none.

    After `run`:
        lost: the cursors that still have no file.
        new: the cursors that were begun.
        errors: a message for each file that could not be opened.
        missed: the rotated files outside the listing that were written unseen.
    """

    def __init__(
        self,
        followed: Collection[Cursor],
        lost: Iterable[Cursor],
        ignored: IgnoredFiles,
        retired: RetiredLogs,
        open_files: OpenFiles,
        formats: FormatCache,
    ) -> None:
        self.lost = dict.fromkeys(lost)
        self.new: list[Cursor] = []
        self.errors: list[str] = []
        self.missed: list[str] = []
        self._followed, self._ignored, self._retired = followed, ignored, retired
        self._open_files, self._formats = open_files, formats
        self._lost_by_inode = {cursor.inode: cursor for cursor in self.lost}
        self._lost_by_name = _NameIndex(self.lost)
        self._followed_by_name = _NameIndex(())
        self._unlisted = [cursor for cursor in followed if not cursor.listed]

    def run(self, listing: Listing) -> None:
        """Place each of the listed files that no cursor is attached to."""
        files = self._ignored.due(listing, self.lost)
        if not files and not self.lost:
            return
        self._followed_by_name = _NameIndex(self._followed)
        files |= self._files_beside_lost_logs(listing)
        # A lost cursor's own file is most surely the one at its path, since inodes are reused.
        lost_by_path = {cursor.path: cursor for cursor in self.lost}
        for key, file in list(files.items()):
            if self._reattach(lost_by_path.get(file.path), file):
                del files[key]
        for key, file in list(files.items()):
            if self._reattach(self._lost_by_inode.get(file.status.st_ino), file):
                del files[key]
        # An original has a shorter name than its copies, so it is placed before them.
        for file in sorted(files.values(), key=lambda file: (file.text is None, len(file.path))):
            try:
                self._place(file)
            except FileNotFoundError:
                pass  # It has moved since it was listed, and the next scan will find it.
            except OSError as error:
                self._ignored.add(file.status)
                self.errors += [f"cannot read {file.path}: {error.strerror}"] * file.wanted

    def _files_beside_lost_logs(self, listing: Listing) -> Listing:
        """The files outside the listing that have a lost log's folder, and its inode or name."""
        known = {*listing, *(cursor.text.identity for cursor in self._followed)}
        files: Listing = {}
        for folder in {os.path.dirname(c.path) for c in self.lost if c.listed}:  # noqa: PTH120
            with contextlib.suppress(OSError), os.scandir(folder or Path()) as entries:
                for entry in entries:
                    path = os.path.join(folder, entry.name)  # noqa: PTH118
                    has_inode = entry.inode() in self._lost_by_inode
                    is_related = has_inode or self._lost_by_name.originals_of(path)
                    status = status_of(path) if is_related and entry.is_file() else None
                    if status is not None and identity(status) not in known:
                        files[identity(status)] = FoundFile(path, status, wanted=False)
        return files

    def _reattach(self, cursor: Cursor | None, file: FoundFile) -> bool:
        """Give a lost cursor this file, if it is the same as before or a longer version."""
        # Before its first record, a cursor knows too little to be sure without the other checks.
        if cursor is not None and cursor in self.lost and cursor.decoder.offset:
            with contextlib.suppress(OSError):
                if cursor.is_in_file(text := self._open(file)):
                    self._move(cursor, text)
                    return True
        return False

    def _place(self, file: FoundFile) -> None:
        """Ignore the file, or move a cursor to it, or begin a cursor for it."""
        text = self._open(file)
        try:
            duplicate = self._compare(text, wanted=file.wanted)
        except ProbstreamError:
            duplicate = 0  # Reading the damaged archive will report it.
        if duplicate is None:
            return
        if not file.wanted:
            self.missed += [file.path] * self._was_written_unseen(file)
            return
        if duplicate:
            say(f"note: the first {counted(duplicate, 'byte')} of {file.path} were read elsewhere")
        self.new.append(cursor := Cursor(file.path, self._formats, duplicate))
        self._move(cursor, text)

    def _compare(self, text: FileText, *, wanted: bool) -> int | None:
        """Ignore a text or move an existing cursor to it, and return None.

        If it needs a cursor of its own, return how many of its first bytes others have read.
        """
        head = text.stored.read(0, 4)
        if head and (may_become_compressed(head) or not text.read(0, 1)):
            return self._ignore(text)  # Too little of an archive has been written to tell.
        original, overlap = self._followed_original(text)
        if original is not None and overlap.is_whole_text:
            return self._ignore_copy(text, original, overlap)
        if original is not None and not (original.listed and original.text.has_name()):
            return self._move(original, text)  # A longer version has replaced it.
        if (cursor := self._lost_original(text, wanted=wanted)) is not None:
            return self._move(cursor, text)
        if original is not None:
            read = original.offset if original.read_prefix.is_in(text) else 0
            return max(overlap.fingerprint.end, read)
        read = self._retired.bytes_read_of(text)
        return self._ignore(text) if read and (read > text.length() or not wanted) else read

    def _followed_original(self, text: FileText) -> tuple[Cursor | None, Overlap]:
        """A followed file that begins with all of this text, or that this text continues."""
        candidates = self._followed_by_name.originals_of(text.path)
        if text.compression:  # Its original may have been renamed and deleted between two scans.
            candidates += [cursor for cursor in self._unlisted if not cursor.compressed]
        best, longest = None, Overlap()
        for cursor in candidates:
            overlap = overlap_of(text, cursor.text)
            if cursor.file_end.length and not cursor.is_in_file(cursor.text):
                raise FileNotFoundError  # Truncated just now. The next scan will find it lost.
            if overlap.is_whole_text:
                return cursor, overlap
            if overlap.fingerprint.end > longest.fingerprint.end and _has_record(text, overlap):
                best, longest = cursor, overlap
        return best, longest

    def _lost_original(self, text: FileText, *, wanted: bool) -> Cursor | None:
        """The lost cursor whose log this text is."""
        candidates = self._lost_by_name.originals_of(text.path)
        if (same_inode := self._lost_by_inode.get(text.identity[1])) and same_inode in self.lost:
            if not (same_inode.file_end.length or wanted or text.compression):
                return same_inode  # It was still empty when it was renamed out of the listing.
            candidates.append(same_inode)
        if text.compression:
            candidates += [c for c in islice(self.lost, REMEMBERED) if not c.compressed]
        candidates = [cursor for cursor in candidates if cursor in self.lost]
        for cursor in candidates:
            if cursor.is_in_file(text) or cursor.is_in_copy(text):
                return cursor
        for cursor in candidates:
            if cursor.path != text.path and cursor.read_prefix.outlasts(text):
                warn_of_short_copy(text.path, cursor.path)
                return cursor
        return None

    def _was_written_unseen(self, file: FoundFile) -> bool:
        """Whether a rotated file is newer than its log was when that was last seen."""
        seen = [cursor.modified_ns for cursor in self._lost_by_name.originals_of(file.path)]
        is_newer = all(ns is not None and ns < file.status.st_mtime_ns for ns in seen)
        return bool(seen and file.status.st_size and is_newer)

    def _open(self, file: FoundFile) -> FileText:
        text = file.text or FileText(file.path, self._open_files)
        if text.identity != identity(file.status):
            raise FileNotFoundError(f"{file.path} is now another file")
        return text

    def _move(self, cursor: Cursor, text: FileText) -> None:
        cursor.attach(text)
        self.lost.pop(cursor, None)
        self._ignored.remove(text.identity)
        self._followed_by_name.add(cursor)
        if text.keep_open:
            self._unlisted.append(cursor)

    def _ignore_copy(self, text: FileText, original: Cursor, overlap: Overlap) -> None:
        # A file that is only a header so far may yet turn out to be a log of its own.
        if _has_record(text, overlap):
            original.copy_end = overlap.fingerprint
            if self._ignored.original_of(text.identity) is not original:
                say(f"note: {text.path} is a copy of {original.path}, so it is not read")
        self._ignore(text, original)

    def _ignore(self, text: FileText, original: Cursor | None = None) -> None:
        self._ignored.add(text.first_status, original)
        text.close()


def _has_record(text: FileText, overlap: Overlap) -> bool:
    return has_whole_record(text.read(overlap.fingerprint.start, overlap.fingerprint.length))
