"""How far one log has been read, whichever file holds it now."""

from __future__ import annotations

import contextlib
import os
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....errors import ProbstreamError
from ....text import counted, say
from ...files.like_files import FormatCache
from ...files.outlines import SMALL_BYTES
from ...items.read_result import ReadResult
from ...stream import StreamDecoder
from ..source_reader import NO_TIMES, event_times
from .content import FINGERPRINT_BYTES, FileText, Fingerprint, fingerprint_before, holds, version_of
from .record_ends import ends_with_whole_record
from .rotation import ReadPrefix, uncompressed_name
from .small_files import Decoded, Framed

_PREVIEW_BYTES = 16 << 10
_PREVIEW_BLOCKS = 16


class Cursor:
    """A position in a log's text, with the decoder that has been fed up to there.

    When the log is renamed, copied or compressed, its cursor is attached to the new file and goes
    on from the same `offset`. Two kinds of prefix are decoded, for the header and the line
    numbers, and then discarded: the one that `--start latest` skips, and the `duplicate` one
    that another cursor has read.

    Attributes:
        text: the file that holds the log. A resumed cursor has none until it is attached.
        read_prefix: fingerprints of the text that has been read, by which a copy is known.
        file_end: the fingerprint of the file's last stored bytes, by which truncation is noticed.
        copy_end: the fingerprint of the end of the last copy that was compared with the file.
        changed_at: when the log last had something new, on the monotonic clock.
        listed: whether the followed paths, folders and globs name the file.
        refused: whether the file could not be decoded, and is left out.
    """

    text: FileText

    def __init__(self, path: str, formats: FormatCache, duplicate: int = 0) -> None:
        # Rejects keep the first name through a rename, so that a store knows them again.
        self.first_path = self.path = path
        self.inode = -1
        self.compressed = False
        self.offset = 0
        self._formats = formats
        self.decoder = self._new_decoder(path)
        self.read_prefix = ReadPrefix()
        self.file_end = Fingerprint()
        self.copy_end = Fingerprint()
        self.modified_ns: int | None = None
        self.changed_at = time.monotonic()
        self.listed = True
        self.refused = False
        self.skipped_times = NO_TIMES
        self._duplicate = duplicate
        self._skip = 0
        self._skips_archive = False
        self._archive_is_read = self._archive_is_cut_short = False
        self._flushed_at = -1
        self._version: tuple[int, ...] = ()

    @property
    def is_attached(self) -> bool:
        """False for a resumed cursor whose file has not been found."""
        return hasattr(self, "text")

    @property
    def names(self) -> list[str]:
        """The log's present path and its first one, without a compression suffix."""
        return list(dict.fromkeys(map(uncompressed_name, (self.path, self.first_path))))

    @property
    def has_unread(self) -> bool:
        return not self._archive_is_read if self.compressed else self.offset < self.file_end.end

    @property
    def unread_bytes(self) -> int:
        """How many of the file's stored bytes are still to be read."""
        if not self.has_unread:
            return 0
        inflated = self.text.bytes_inflated if self.is_attached else 0
        return max(1, self.file_end.end - (inflated if self.compressed else self.offset))

    @property
    def may_flush(self) -> bool:
        """Whether the file is read to its end, and the decoder waits for a record to go on."""
        if self._flushed_at == self.offset or self.has_unread or self.refused:
            return False
        return self.decoder.holds_back or self._archive_is_cut_short

    def attach(self, text: FileText) -> None:
        """Go on in this file, which the caller has found to hold the log."""
        if self.has_unread and not self.compressed and not self.is_in_file(text):
            self.warn_of_loss(self.file_end.end - max(self.offset, text.length()))
        if self._skips_archive:
            self._skip, self._skips_archive = text.length(), False
        self.close()
        self.text, self.path, self.inode = text, text.path, text.identity[1]
        self.compressed, self.listed = text.compression is not None, True
        self._note_change(text.first_status, text.first_end)

    def warn_of_loss(self, unread: int) -> None:
        if unread > 0 and not self.refused:
            say(
                f"warning: {self.path} was removed or overwritten with {counted(unread, 'byte')} "
                "unread, so their windows are incomplete"
            )

    def skip_to_end(self) -> None:
        """Skip all that the file holds now, as `--start latest` asks."""
        with contextlib.suppress(ProbstreamError):  # Reading will report a damaged archive.
            self._skip = self.text.length()

    def rename(self, path: str) -> None:
        self.path = self.text.stored.path = path

    def is_in_file(self, text: FileText) -> bool:
        """Whether this is the cursor's file as it was last seen, or a longer version of it."""
        return holds(text.stored, self.file_end)

    def is_in_copy(self, text: FileText) -> bool:
        """Whether this text is known to be the log: it holds what was read, or what was seen."""
        if self.read_prefix.is_in(text):
            return True
        if holds(text, self.copy_end) and text.length() == self.copy_end.end:
            return True
        return not self.read_prefix.last.length and holds(text, self.file_end)

    def refresh(self, status: os.stat_result | None = None) -> bool:
        """Take note of growth. False if the file is gone, truncated or overwritten.

        With the `status` of the file's path, a file that has not changed need not be opened.
        """
        if status is not None and version_of(status) == self._version:
            return True
        try:
            status = self.text.stored.status()
            file_end = fingerprint_before(self.text.stored, status.st_size)
            # Checked last, so that a truncation at any moment before is noticed.
            if self.file_end.length and not self.is_in_file(self.text):
                return False
        except OSError:
            return False
        if not self.compressed and self.file_end.end < self.offset and file_end != self.file_end:
            return False  # A short copy has grown, with bytes that nobody has compared.
        self._note_change(status, file_end)
        return True

    def framed(self) -> Framed | None:
        """The records of a small file that has not been begun, if it is like an earlier one."""
        is_small = self.file_end.end < SMALL_BYTES and not self.compressed
        if self.offset or self._skip or self._duplicate or not is_small:
            return None
        with contextlib.suppress(ProbstreamError, OSError):  # Reading will report them.
            data, decoder = self.text.read(0, self.file_end.end), self._new_decoder(self.first_path)
            if framed := decoder.frame(data):
                return Framed(data, decoder, *framed)
        return None

    def read(self, limit: int, decoded: Decoded | None = None) -> ReadResult | None:
        """Decode up to `limit` bytes of text. None if they give nothing, or the file has gone.

        `decoded` is what became of `framed`. It is used if the file still holds the same bytes.
        """
        discard_to = max(self._skip, self._duplicate)
        discarding = self.offset < discard_to
        wanted = min(limit, discard_to - self.offset) if discarding else limit
        if not self.compressed:
            wanted = min(wanted, self.file_end.end - self.offset)
        try:
            data = self.text.read(self.offset, wanted)
            last = fingerprint_before(self.text, self.offset + len(data))
            at_archive_end = self.compressed and not self.text.read(self.offset + len(data), 1)
            if not self.is_in_file(self.text):
                raise FileNotFoundError
        except FileNotFoundError:  # The next scan will look for the log elsewhere.
            self._version = ()
            return None
        self._archive_is_read, self.text.keep_inflater = at_archive_end, not at_archive_end
        self._archive_is_cut_short = at_archive_end and self.text.is_cut_short()
        self.offset += len(data)
        if decoded and decoded.data == data:
            _, self.decoder, batch = decoded
        else:
            batch = self.decoder.feed(data)
        if self.decoder.offset and last.end == self.offset:
            first = self.read_prefix.first
            has_records = batch is not None and batch.counts.read > 0
            self.read_prefix = ReadPrefix(last if has_records and not first.length else first, last)
        if discarding:
            self._discard(batch)
        return None if discarding else batch

    def flush(self) -> ReadResult | None:
        """After a silence, take the last record or `--item` if it looks whole."""
        self._flushed_at = self.offset
        with contextlib.suppress(FileNotFoundError):
            is_whole = self._is_at_record_end()
            if self.compressed and self.text.is_cut_short():
                say(f"warning: the compressed data of {self.path} is cut short")
            if is_whole:
                return self.decoder.finish()
            if self.decoder.offset:
                say(f"note: the last line of {self.path} has no line break yet, so it is not read")
        return None

    def preview(self) -> NDArray[np.int64]:
        """The first few event times of a log that has not been begun."""
        if self.offset or self._skip or self._duplicate:
            return NO_TIMES
        decoder = self._new_decoder(self.path)
        with contextlib.suppress(ProbstreamError, OSError):  # Reading will report them.
            for start in range(0, _PREVIEW_BLOCKS * _PREVIEW_BYTES, _PREVIEW_BYTES):
                if not (data := self.text.read(start, _PREVIEW_BYTES)):
                    break
                if (times := event_times(decoder.feed(data))).size:
                    return times
        return NO_TIMES

    def close(self) -> None:
        if self.is_attached:
            self.text.close()

    def state(self) -> dict[str, Any]:
        """The cursor as JSON data. A decoder that has not met a record is fed again from 0."""
        return {
            "path": self.path,
            "first_path": self.first_path,
            "inode": self.inode,
            "modified_ns": self.modified_ns,
            "compressed": self.compressed,
            "archive_is_read": self._archive_is_read and self.decoder.offset == self.offset,
            "offset": self.decoder.offset,
            "skip": self._skip,
            "duplicate": self._duplicate,
            "read_prefix": self.read_prefix,
            "file_end": self.file_end,
            "copy_end": self.copy_end,
            "refused": self.refused,
            "decoder": self.decoder.state(),
        }

    @classmethod
    def resume(cls, state: dict[str, Any], formats: FormatCache) -> Cursor:
        """A cursor that is not yet attached to a file."""
        cursor = cls(state["first_path"], formats, state["duplicate"])
        cursor.path, cursor.inode = state["path"], state["inode"]
        cursor.modified_ns, cursor.refused = state["modified_ns"], state["refused"]
        cursor.compressed, cursor._archive_is_read = state["compressed"], state["archive_is_read"]
        cursor.offset, cursor._skip = state["offset"], state["skip"] or 0
        cursor._skips_archive = state["skip"] is None  # Only from positions before version 3.
        cursor.read_prefix = ReadPrefix.of(state["read_prefix"])
        cursor.file_end = Fingerprint(*state["file_end"])
        cursor.copy_end = Fingerprint(*state["copy_end"])
        cursor.decoder = StreamDecoder.resume(cursor.first_path, formats.options, state["decoder"])
        return cursor

    def _new_decoder(self, name: str) -> StreamDecoder:
        return StreamDecoder(name, self._formats.options, formats=self._formats)

    def _note_change(self, status: os.stat_result, file_end: Fingerprint) -> None:
        if file_end != self.file_end:
            self.file_end, self._archive_is_read = file_end, False
            if self.has_unread:
                self.changed_at = time.monotonic()
        self.modified_ns, self._version = status.st_mtime_ns, version_of(status)

    def _discard(self, batch: ReadResult | None) -> None:
        """Drop the records of a prefix. The times of skipped ones mark their windows as partial."""
        if self.offset <= self._skip and (times := event_times(batch)).size:
            self.skipped_times = times
        # The other cursor has also given the last record or `--item`, unless it was half written.
        if self.offset == self._duplicate and (
            self._is_at_record_end() or not self.text.read(self.offset, 1)
        ):
            self.decoder.finish()

    def _is_at_record_end(self) -> bool:
        start = max(0, self.offset - FINGERPRINT_BYTES)
        if ends_with_whole_record(self.text.read(start, self.offset - start)):
            return True
        at_archive_end = self.compressed and not self.text.read(self.offset, 1)
        return at_archive_end and not self.text.is_cut_short()
