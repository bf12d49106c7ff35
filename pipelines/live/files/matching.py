"""Deciding what a file without a cursor is: a log that has moved, a copy of one, or a new log.

A file is a copy only as far as its text is known to be that of a file with a related name.
Whatever lies beyond is read. Candidates are looked up by inode and by name, so the work for one
file does not grow with the folder.
"""

from __future__ import annotations

import contextlib
import os
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import ProbstreamError
from ...reading.formats.compression import may_become_compressed
from ...reading.options import ReadOptions
from ...text import counted, say
from .content import Fingerprint, Identity, OpenFiles, Text, identity, status_of, version_of
from .cursor import Cursor
from .record_ends import has_whole_record
from .rotation import ReadPrefix, original_names, shared_prefix, uncompressed_name

_REMEMBERED = 1000
_LARGE_ARCHIVE = 1 << 20


class FoundFile(NamedTuple):
    """A file that no cursor reads. It comes with its `text` if its path may no longer name it.

    One that is not `wanted` lies outside the listing, so it is read only to finish a lost log.
    """

    path: str
    status: os.stat_result
    wanted: bool = True
    text: Text | None = None


Listing = dict[Identity, FoundFile]


class _Retired(NamedTuple):
    """A log whose file is gone, remembered in case a copy of it turns up."""

    names: list[str]
    compressed: bool
    read_prefix: ReadPrefix


class _Ignored(NamedTuple):
    """A file with nothing to read. It is judged again when it changes, or `original` is lost."""

    version: tuple[int, ...]
    original: Cursor | None = None
    is_due: bool = False


class _Index:
    """Cursors by the uncompressed forms of their first path and their present one."""

    def __init__(self, cursors: Iterable[Cursor]) -> None:
        self._by_name: dict[str, list[Cursor]] = defaultdict(list)
        for cursor in cursors:
            self.add(cursor)

    def add(self, cursor: Cursor) -> None:
        for name in _names(cursor):
            self._by_name[name].append(cursor)

    def originals_of(self, path: str) -> list[Cursor]:
        """The cursors of which this file may be a copy, those that have read most first."""
        found = (c for name in original_names(path) for c in self._by_name.get(name, ()))
        return sorted(dict.fromkeys(found), key=lambda cursor: -cursor.offset)


class Matcher:
    """Gives files to cursors. Between scans it remembers ignored files and retired logs."""

    def __init__(self, options: ReadOptions, open_files: OpenFiles, retired: Sequence[Any]) -> None:
        self._options, self._open_files = options, open_files
        self._ignored: dict[Identity, _Ignored] = {}
        self.retired = deque(
            (_Retired(names, compressed, ReadPrefix.of(p)) for names, compressed, p in retired),
            _REMEMBERED,
        )
        self.unreadable: list[str] = []
        self.missed: list[str] = []

    def match(
        self, listing: Listing, followed: Collection[Cursor], lost: Collection[Cursor]
    ) -> tuple[list[Cursor], list[Cursor]]:
        """Attach `lost` cursors to the files that now hold their logs, and begin new cursors.

        `listing` has the listed files that no `followed` cursor is attached to. Returns the new
        cursors, and the lost ones that found no file.
        """
        self._lost, self._new, self.unreadable, self.missed = dict.fromkeys(lost), [], [], []
        files = self._files_to_judge(listing)
        if not files and not lost:
            return [], []
        known = {*listing, *(cursor.text.stored.identity for cursor in followed)}
        files |= _files_beside([cursor for cursor in lost if cursor.listed], known)
        self._by_inode = {cursor.inode: cursor for cursor in lost}
        found = [self._reattach(files, key) for key in list(files)]
        self._lost_index = _Index(self._lost)
        self._followed_index = _Index([*followed, *filter(None, found)])
        self._deleted = [cursor for cursor in followed if not cursor.listed]
        # An original has a shorter name than its copies, so it is judged before them.
        for key, file in sorted(files.items(), key=lambda entry: len(entry[1].path)):
            try:
                text = file.text or Text(file.path, self._open_files)
                if text.stored.identity == key:
                    self._judge(text, wanted=file.wanted)
            except FileNotFoundError:
                pass  # It has moved since it was listed, and the next scan will find it.
            except OSError as error:
                self._ignored[key] = _Ignored(version_of(file.status))
                self.unreadable += [f"cannot read {file.path}: {error.strerror}"] * file.wanted
        return self._new, list(self._lost)

    def _files_to_judge(self, listing: Listing) -> Listing:
        self._ignored = {key: entry for key, entry in self._ignored.items() if key in listing}
        files = {}
        for key, file in listing.items():
            entry, version = self._ignored.get(key), version_of(file.status)
            if entry and entry.original not in self._lost:
                if entry.version == version and not entry.is_due:
                    continue
                # Each comparison inflates all of an archive, so wait until it has been written.
                is_archive = uncompressed_name(file.path) != file.path
                is_large = is_archive and entry.version[0] > _LARGE_ARCHIVE
                if is_large and entry.original and entry.version != version:
                    self._ignored[key] = _Ignored(version, entry.original, is_due=True)
                    continue
            files[key] = file
        return files

    def _reattach(self, files: Listing, key: Identity) -> Cursor | None:
        """Give a lost cursor its own file back, as after a rename or a restart."""
        cursor = self._by_inode.get(files[key].status.st_ino)
        # Before its first record a cursor knows too little to tell its file from a reused inode.
        if cursor in self._lost and cursor is not None and cursor.decoder.offset:
            with contextlib.suppress(OSError):
                text = Text(files[key].path, self._open_files)
                if cursor.is_in_file(text):
                    cursor.attach(text)
                    del self._lost[cursor], files[key]
                    return cursor
        return None

    def _judge(self, text: Text, *, wanted: bool) -> None:
        path = text.stored.path
        try:
            duplicate = self._place(text, wanted=wanted)
        except ProbstreamError:
            duplicate = 0  # Reading the damaged archive will report it.
        if duplicate is None:
            return
        if not wanted:
            self._note_if_missed(text)
            return
        if duplicate:
            say(f"note: the first {counted(duplicate, 'byte')} of {path} were read in another file")
        cursor = Cursor(path, self._options, duplicate)
        cursor.attach(text)
        self._ignored.pop(text.stored.identity, None)
        self._new.append(cursor)
        self._followed_index.add(cursor)

    def _place(self, text: Text, *, wanted: bool) -> int | None:
        """Ignore a file or give it to an existing cursor, and return None.

        If it needs a cursor of its own, return how many of its first bytes others have read.
        """
        head = text.stored.read(0, 4)
        if head and (may_become_compressed(head) or not text.read(0, 1)):
            return self._ignore(text)  # Too little of an archive has been written to tell.
        original, shared = self._followed_original(text)
        if original is not None and shared.end == text.length():
            return self._ignore_copy(text, original, shared)
        if original is not None and not original.listed:
            return self._move(original, text)  # A longer version has replaced it.
        if (cursor := self._lost_original(text, wanted=wanted)) is not None:
            return self._move(cursor, text)
        if original is not None:
            return max(shared.end, original.offset if original.read_prefix.is_in(text) else 0)
        read = self._retired_prefix(text)
        return self._ignore(text) if read and (read > text.length() or not wanted) else read

    def _followed_original(self, text: Text) -> tuple[Cursor | None, Fingerprint]:
        """A followed file that begins with all of this text, or that this text continues."""
        candidates = self._followed_index.originals_of(text.stored.path)
        if text.compression:  # It may have been renamed and compressed between two scans.
            candidates += [cursor for cursor in self._deleted if not cursor.compressed]
        longest = None, Fingerprint()
        for cursor in candidates:
            shared = shared_prefix(text, cursor.text)
            if cursor.file_end.length and not cursor.is_in_file(cursor.text):
                raise FileNotFoundError  # Truncated just now. The next scan will find it lost.
            if shared.length and shared.end == text.length():
                return cursor, shared
            if shared.end > longest[1].end and has_whole_record(text.read(*shared[:2])):
                longest = cursor, shared
        return longest

    def _lost_original(self, text: Text, *, wanted: bool) -> Cursor | None:
        """The lost cursor whose log this text is."""
        path = text.stored.path
        candidates = self._lost_index.originals_of(path)
        if (own := self._by_inode.get(text.stored.identity[1])) in self._lost and own is not None:
            if not (own.file_end.length or wanted or text.compression):
                return own  # It was empty when it was renamed.
            candidates.append(own)
        if text.compression:
            candidates += [c for c in islice(self._lost, _REMEMBERED) if not c.compressed]
        candidates = [cursor for cursor in candidates if cursor in self._lost]
        for cursor in candidates:
            if cursor.is_in_file(text) or cursor.is_in_copy(text):
                return cursor
        for cursor in candidates:
            if cursor.path != path and cursor.read_prefix.outlasts(text):
                _warn_of_short_copy(path, cursor.path)
                return cursor
        return None

    def _retired_prefix(self, text: Text) -> int:
        """How many bytes were read of a retired log that this text is a copy of, or else 0."""
        names, read = set(original_names(text.stored.path)), 0
        for log in self.retired:
            if names.isdisjoint(log.names) and (log.compressed or not text.compression):
                continue
            if log.read_prefix.is_in(text):
                read = max(read, log.read_prefix.last.end)
            elif log.read_prefix.outlasts(text):
                _warn_of_short_copy(text.stored.path, log.names[0] if log.names else "a log")
                return log.read_prefix.last.end if log.names else text.length()
        return read

    def _move(self, cursor: Cursor, text: Text) -> None:
        path, missing = cursor.path, 0
        if cursor.has_unread and not cursor.compressed:
            missing = cursor.file_end.end - max(cursor.offset, text.length())
        cursor.attach(text)
        self._lost.pop(cursor, None)
        self._ignored.pop(text.stored.identity, None)
        self._followed_index.add(cursor)
        if missing > 0:
            _warn_of_loss(path, missing)

    def _ignore_copy(self, text: Text, original: Cursor, end: Fingerprint) -> None:
        # A file that is only a header so far may yet turn out to be a log of its own.
        if has_whole_record(text.read(end.start, end.length)):
            if self._ignored.get(text.stored.identity, _Ignored(())).original is not original:
                say(f"note: {text.stored.path} is a copy of {original.path}, so it is not read")
            original.copy_end = end
        self._ignore(text, original)

    def _ignore(self, text: Text, original: Cursor | None = None) -> None:
        self._ignored[text.stored.identity] = _Ignored(version_of(text.first_status), original)
        text.close()

    def _note_if_missed(self, text: Text) -> None:
        """A rotated file outside the listing, newer than its log was when last seen, was missed."""
        path, status = text.stored.path, text.first_status
        seen = [cursor.modified_ns for cursor in self._lost_index.originals_of(path)]
        if status.st_size and all(
            ns is not None and ns < status.st_mtime_ns for ns in seen or [None]
        ):
            self.missed.append(path)

    def retire(self, gone: list[Cursor]) -> None:
        """Remember the logs that are gone for good, and warn of what was not read of them."""
        # Positions before version 3 kept only a log's first kilobyte. That serves once, to know
        # the archives which were there; they have cursors from now on.
        while self.retired and not self.retired[0].names:
            self.retired.popleft()
        for cursor in gone:
            if cursor.read_prefix.last.length:
                self.retired.append(_Retired(_names(cursor), cursor.compressed, cursor.read_prefix))
            if cursor.has_unread and not cursor.refused:
                _warn_of_loss(cursor.path, cursor.unread_bytes)


def _names(cursor: Cursor) -> list[str]:
    return list(dict.fromkeys(map(uncompressed_name, (cursor.path, cursor.first_path))))


def _files_beside(lost: Collection[Cursor], known: Collection[Identity]) -> Listing:
    """The files beside lost logs, outside the listing, that have their inode or a related name."""
    inodes, index = {cursor.inode for cursor in lost}, _Index(lost)
    files: Listing = {}
    for folder in {os.path.dirname(cursor.path) for cursor in lost}:  # noqa: PTH120
        with contextlib.suppress(OSError), os.scandir(folder or Path()) as entries:
            for entry in entries:
                path = os.path.join(folder, entry.name)  # noqa: PTH118
                is_related = entry.inode() in inodes or index.originals_of(path)
                status = status_of(path) if is_related and entry.is_file() else None
                if status is not None and identity(status) not in known:
                    files[identity(status)] = FoundFile(path, status, wanted=False)
    return files


def _warn_of_loss(path: str, unread: int) -> None:
    say(
        f"warning: {path} was removed or overwritten with {counted(unread, 'byte')} unread, "
        "so their windows are incomplete"
    )


def _warn_of_short_copy(path: str, original: str) -> None:
    say(
        f"warning: {path} begins with the same records as {original} did, and is shorter, "
        "so it is taken for a copy; if it is not, give it an unrelated name"
    )
