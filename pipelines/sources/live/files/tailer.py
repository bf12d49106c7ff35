"""Tailing files: records from the files that some paths, folders and globs name, as they grow."""

from __future__ import annotations

import glob
import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....errors import ProbstreamError, UsageError
from ....job.read_options import ReadOptions
from ....results.record_counts import RecordCounts, Reject
from ....text import say
from ...files.listing import UNLISTABLE, is_remote, list_files, local_path, unlistable_folders
from ...items.read_result import ReadResult
from ..source_reader import LEAST_BYTES, NO_TIMES, Backlog, SourceReader
from .cursor import Cursor
from .folder import Folder
from .record_ends import FLUSH_AFTER
from .small_files import Decoded, Framed, decode_small_files, times_of_small_files

_SCAN_EVERY = 0.05
_SCAN_SHARE = 0.1
_FILES_PER_READ = 500


def is_pipe(name: str) -> bool:
    """Whether an input is standard input, a named pipe or a device, and so cannot be reread."""
    return name == "-" or local_path(name).is_fifo() or local_path(name).is_char_device()


def check_files(patterns: Sequence[str]) -> None:
    """Refuse a path that is remote or does not exist. A folder or glob may be empty so far."""
    for pattern in patterns:
        if is_remote(pattern):
            raise UsageError(f"--follow needs files on this machine, which {pattern} is not")
        path = local_path(pattern)
        while glob.has_magic(str(path)) and not path.exists():
            path = path.parent
        if not path.exists():
            raise UsageError(f"there is no {path}; create it first, even if empty")
        for folder in unlistable_folders(pattern):
            say(f"{folder}: {UNLISTABLE}")
        if not list_files(pattern):
            say(f"note: there are no files in {pattern} yet")


class FileTailer(SourceReader):
    """Reads growing files. Each log is one partition, named by its serial number in the folder."""

    def __init__(
        self,
        patterns: Sequence[str],
        options: ReadOptions,
        latest: bool,
        state: dict[str, Any] | None,
    ) -> None:
        if state is None:
            check_files(patterns)
        self._folder = Folder(patterns, options, latest, state)
        self._scanned_at = self._scan_at = time.monotonic()
        self._scan_seconds = 0.0
        self._gaps: dict[str, NDArray[np.int64]] = {}
        self._has_read_records = state is not None and state["has_worked"]

    def silences(self) -> dict[str, float]:
        idle = dict.fromkeys(self._folder.ended, 0.0)
        for name, cursor in self._folder.cursors.items():
            if not cursor.refused:
                busy = cursor.has_unread or cursor.may_flush
                idle[name] = 0.0 if busy else max(0.0, self._scanned_at - cursor.changed_at)
        return idle

    def read(
        self, partitions: Sequence[str], timeout: float, limit: int
    ) -> Iterator[tuple[str, ReadResult]]:
        if not any(cursor.has_unread for _, cursor in self._cursors_of(partitions)):
            time.sleep(timeout)
        self._scan()
        while self._folder.ended:
            name, cursor = self._folder.ended.popitem()
            yield from self._decode(name, cursor, cursor.decoder.finish)

        cursors = self._cursors_of(partitions)
        behind = [(name, cursor) for name, cursor in cursors if cursor.has_unread]
        share = max(LEAST_BYTES, limit // max(1, len(behind)))
        behind = behind[:_FILES_PER_READ]
        # Only the files that will be reached before the limit is.
        reached = bisect_left([*accumulate(min(share, c.unread_bytes) for _, c in behind)], limit)
        decoded = _decoded_together((name, c.framed()) for name, c in behind[: reached + 1])
        for name, cursor in behind:
            offset = cursor.offset
            yield from self._decode(name, cursor, partial(cursor.read, share, decoded.get(name)))
            if len(cursor.skipped_times) and not cursor.refused:
                self._gaps[name], cursor.skipped_times = cursor.skipped_times, NO_TIMES
            if (limit := limit - (cursor.offset - offset)) <= 0:
                break
        for name, cursor in cursors:
            if self._scanned_at > cursor.changed_at + FLUSH_AFTER and cursor.may_flush:
                yield from self._decode(name, cursor, cursor.flush)

    def label(self, partition: str) -> str:
        return (self._folder.cursors.get(partition) or self._folder.ended[partition]).path

    def backlogs(self) -> dict[str, Backlog]:
        return {
            cursor.path: Backlog(cursor.unread_bytes, "bytes")
            for cursor in list(self._folder.cursors.values())
            if not cursor.refused
        }

    def take_gaps(self) -> dict[str, NDArray[np.int64]]:
        gaps, self._gaps = self._gaps, {}
        return gaps

    def previews(self, partitions: Sequence[str]) -> dict[str, NDArray[np.int64]]:
        times, cursors = {}, self._cursors_of(partitions)
        for start in range(0, len(cursors), _FILES_PER_READ):
            framed = {}
            for name, cursor in cursors[start : start + _FILES_PER_READ]:
                # A preview infers the format, which the files after it may then be framed by.
                if (file := cursor.framed()) is None:
                    times[name] = cursor.preview()
                else:
                    framed[name] = file
            times |= zip(framed, times_of_small_files([*framed.values()]), strict=True)
        return {
            name: cursor.preview() if times[name] is None else times[name]
            for name, cursor in cursors
        }

    def state(self) -> dict[str, Any]:
        return self._folder.state() | {"has_worked": self._has_read_records}

    def close(self) -> None:
        self._folder.close()

    def _cursors_of(self, partitions: Sequence[str]) -> list[tuple[str, Cursor]]:
        return [(name, cursor) for name in partitions if (cursor := self._folder.cursors.get(name))]

    def _scan(self) -> None:
        """Scan the folder if that is due. Scanning a huge one takes only a share of the time."""
        if (began := time.monotonic()) < self._scan_at:
            return
        self._folder.scan()
        # The lesser of two scans, since one that compared a large archive says nothing of the next.
        before, self._scan_seconds = self._scan_seconds, time.monotonic() - began
        self._scanned_at = began
        self._scan_at = began + max(_SCAN_EVERY, min(before, self._scan_seconds) / _SCAN_SHARE)

    def _decode(
        self, name: str, cursor: Cursor, step: Callable[[], ReadResult | None]
    ) -> Iterator[tuple[str, ReadResult]]:
        """Run a step of reading. A file that cannot be decoded is one reject, and is left out.

        If no file can be decoded, the flags must be wrong, and the error is raised.
        """
        try:
            batch = step()
            self._has_read_records |= batch is not None and batch.counts.read > 0
        except OSError as error:
            raise ProbstreamError(f"cannot read {cursor.path}: {error.strerror}") from None
        except ProbstreamError as error:
            cursor.refused = True
            if not self._has_read_records and all(c.refused for c in self._folder.cursors.values()):
                raise
            say(f"warning: left out: {error}")
            reject = Reject(f"the rest of the file was left out: {error}", cursor.path, "")
            batch = ReadResult(
                ReadResult.empty(timed=True).events, RecordCounts(read=1, rejected=1), [reject]
            )
        if batch is not None:
            yield name, batch


def _decoded_together(files: Iterable[tuple[str, Framed | None]]) -> dict[str, Decoded | None]:
    framed = {name: file for name, file in files if file}
    return dict(zip(framed, decode_small_files([*framed.values()]), strict=True))
