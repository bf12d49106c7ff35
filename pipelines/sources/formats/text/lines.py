"""Cuts a stream of text into lines, or into CSV records, which may span several lines."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .....sketches.kernels.arrays import Ints
from ...limits import MAX_RECORD_BYTES, MAX_RECORD_LINES
from ...records.table import Faults
from .chunk import Chunk
from .encodings import normalize_line_ends

_LF, _CR, _QUOTE = b'\n\r"'
_CACHE_BYTES = 1 << 18
_ESCAPED = re.compile(rb'\\[\\"]')
_BAD_QUOTE = (
    "a quote is left open, or has text after it; write a quote inside a cell twice, "
    "or give --quote backslash or --quote none"
)


class LineFramer:
    """Cuts text into lines, and gives the same ones however the bytes are divided.

    `pending` holds the unfinished record, which begins on line `line`. `overflowed` says that it
    grew too long to be kept whole.
    """

    def __init__(self, name: str, line: int = 1) -> None:
        self.pending = bytearray()
        self.line = line
        self.overflowed = False
        self._place: Callable[[int], str] = lambda number: f"{name}:{number}"

    def feed(self, data: bytes, final: bool = False) -> Chunk | None:
        """The records that these bytes complete, if any. `final` says that the input ends here."""
        if not (final or b"\n" in data or b"\r" in data or self.pending.endswith(b"\r")):
            self._hold(data)
            return None
        data = b"".join((self.pending, data)) if self.pending else data
        # A carriage return at the very end may be half of a line end.
        undecided = b"\r" if data.endswith(b"\r") and not final else b""
        data = normalize_line_ends(data.removesuffix(undecided))
        if final and data and not data.endswith(b"\n"):
            data += b"\n"
        # `newlines` holds each line's end, and `lasts` the index among them of each record's end.
        newlines = _positions(data, _LF)
        lasts, broken, regular = self._last_lines(data, newlines, final)
        cut = int(newlines[lasts[-1]]) + 1 if len(lasts) else 0
        self.pending = bytearray(data[cut:] + undecided)
        if not cut:
            return None
        ends = newlines[lasts]
        starts = np.append(0, ends[:-1] + 1)
        # A record that ends in CRLF leaves out the CR.
        ends -= (np.frombuffer(data, np.uint8)[ends - 1] == _CR) & (ends > starts)
        numbers = self.line + np.append(0, lasts[:-1] + 1)
        self.line += int(lasts[-1]) + 1
        self.overflowed = False
        return Chunk(data[:cut], starts, ends, numbers, self._place, broken, regular)

    def skip(self, data: bytes) -> None:
        """Advance `line` and `pending` as `feed` would, but faster, and give no records."""
        first, last = data.find(b"\n") + 1, data.rfind(b"\n") + 1
        self.feed(data[:first])
        if first < last and not self.pending and self._is_plain(data):
            self.line += int(np.count_nonzero(np.frombuffer(data, np.uint8)[first:] == _LF))
            first = last
        self.feed(data[first:])

    def state(self) -> dict[str, Any]:
        """The position, but for `pending`, as JSON. Checkpoints store these keys."""
        return {"line": self.line}

    def restore(self, state: dict[str, Any]) -> None:
        self.line = state["line"]

    def _hold(self, data: bytes) -> None:
        """Add to the unfinished line. Of an endless one, keep only enough to show it too long."""
        self.pending += data
        if len(self.pending) > (most := 2 * MAX_RECORD_BYTES + 2):
            del self.pending[most:]
            self.overflowed = True

    def _last_lines(self, data: bytes, newlines: Ints, final: bool) -> tuple[Ints, Faults, bool]:
        """Find the complete records, given the position of each line feed.

        Gives the index of each record's last line, the faults of broken records, and the value for
        `Chunk.regular`.
        """
        return np.arange(len(newlines)), {}, True

    def _is_plain(self, data: bytes) -> bool:
        """Whether every line feed, and nothing else, ends a record."""
        return b"\r" not in data


class CsvFramer(LineFramer):
    """Cuts CSV into records, whose quoted cells may hold line breaks.

    A line with a misplaced quote is broken on its own, and takes no other line with it.
    """

    def __init__(self, name: str, separator: str, line: int = 1) -> None:
        super().__init__(name, line)
        # The bytes that may stand next to a quote that opens or closes a cell.
        self._boundary = np.zeros(256, bool)
        self._boundary[[_LF, _CR, _QUOTE, ord(separator)]] = True
        mark, pad = re.escape(separator), padding(separator)
        quoted = rf'{pad}"(?:[^"]++|"")*+'
        loose = rf'(?:{quoted}"{pad}|(?!{pad}")[^{mark}\n]*+)'
        # Only a record with no stray quote may span lines, so no line is scanned over and over.
        strict = rf'(?:{quoted}"{pad}|[^{mark}"\n]*+)'
        # A record on one line; one over several; and one that ends inside a quoted cell.
        self._line, self._lines, self._open = (
            re.compile(rf"(?:\xef\xbb\xbf)?+(?:{cell}{mark})*+{last}".encode())
            for cell, last in (
                (loose, rf"{loose}\r?\n"),
                (strict, rf"{strict}\r?\n"),
                (strict, rf"{quoted}\Z"),
            )
        )

    def _last_lines(self, data: bytes, newlines: Ints, final: bool) -> tuple[Ints, Faults, bool]:
        if not len(newlines) or b'"' not in data:
            return super()._last_lines(data, newlines, final)
        regular = self._by_parity(data, newlines)
        others, broken = self._by_grammar(data, newlines, regular, final)
        return np.append(regular, others) if others else regular, broken, not others

    def _is_plain(self, data: bytes) -> bool:
        return b'"' not in data and super()._is_plain(data)

    def _by_parity(self, data: bytes, newlines: Ints) -> Ints:
        """Each record's last line, by counting quotes; nothing unless all open or close a cell."""
        text = np.frombuffer(data, np.uint8, int(newlines[-1]) + 1)
        quotes = _positions(text.data, _QUOTE)
        # Even quotes must follow a boundary, and odd ones precede one.
        opens = self._boundary[text[quotes[::2] - 1]]
        opens[:1] |= data.startswith(codecs.BOM_UTF8 + b'"')
        closes = self._boundary[text[quotes[1::2] + 1]]
        # A line feed ends a record if an even number of quotes come before it.
        lasts = np.flatnonzero(quotes.searchsorted(newlines) % 2 == 0)
        if (
            opens.all()
            and closes.all()
            and np.diff(lasts, prepend=-1).max(initial=0) <= MAX_RECORD_LINES
            and np.diff(newlines[lasts], prepend=-1).max(initial=0) <= MAX_RECORD_BYTES
        ):
            return lasts
        return lasts[:0]

    def _by_grammar(
        self, data: bytes, newlines: Ints, known: Ints, final: bool
    ) -> tuple[list[int], Faults]:
        """The last lines and faults of the records after those `known`, matched one at a time."""
        line = int(known[-1]) + 1 if len(known) else 0
        starts = [0, *(newlines + 1).tolist()] if line < len(newlines) else []
        lasts, broken = [], {}
        while line < len(newlines):
            start = starts[line]
            stop = min(
                starts[min(line + MAX_RECORD_LINES, len(newlines))], start + MAX_RECORD_BYTES
            )
            match = self._line.match(data, start, min(stop, starts[line + 1]))
            if match := match or self._lines.match(data, start, stop):
                line += data.count(b"\n", start, match.end()) - 1
            elif not final and stop == starts[-1] and self._open.match(data, start, stop):
                break
            else:
                broken[len(known) + len(lasts)] = _BAD_QUOTE
            lasts.append(line)
            line += 1
        return lasts, broken


class BackslashFramer(CsvFramer):
    """Cuts CSV in which a quote inside a cell has a backslash before it, as Spark writes it."""

    def _last_lines(self, data: bytes, newlines: Ints, final: bool) -> tuple[Ints, Faults, bool]:
        return super()._last_lines(_ESCAPED.sub(b"__", data), newlines, final)


def csv_framer(name: str, separator: str, quote: str | None, line: int = 1) -> LineFramer:
    """The framer for a separator and a value of `--quote`."""
    if quote == "none":
        return LineFramer(name, line)
    return (BackslashFramer if quote == "backslash" else CsvFramer)(name, separator, line)


def _positions(data: bytes | memoryview, byte: int) -> Ints:
    """Every offset of the byte, sought a slice at a time, to stay in the processor's cache."""
    text = np.frombuffer(data, np.uint8)
    slices = ((at, text[at : at + _CACHE_BYTES]) for at in range(0, len(text) + 1, _CACHE_BYTES))
    return np.concatenate([(part == byte).nonzero()[0] + at for at, part in slices])


def padding(separator: str) -> str:
    """A pattern for the spaces that may stand between a separator and a quote."""
    return "" if separator == " " else " *+"
