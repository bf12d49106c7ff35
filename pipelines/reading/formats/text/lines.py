"""Cutting a stream of text into lines, and into the records of CSV, which may span several."""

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
from .encodings import end_lines

_LF, _CR, _QUOTE = b'\n\r"'
_CACHE_BYTES = 1 << 18
_ESCAPED = re.compile(rb'\\[\\"]')
_BAD_QUOTE = (
    "a quote is left open, or has text after it; write a quote inside a cell twice, "
    "or give --quote backslash or --quote none"
)


class LineFramer:
    """Gives the same records however the bytes are cut. `pending` begins on line `line`."""

    def __init__(self, name: str, line: int = 1) -> None:
        self.pending = bytearray()
        self.line = line
        self.overflowed = False
        self._place: Callable[[int], str] = lambda number: f"{name}:{number}"

    def feed(self, data: bytes, final: bool = False) -> Chunk | None:
        if not (final or b"\n" in data or b"\r" in data or self.pending.endswith(b"\r")):
            self._hold(data)
            return None
        data = b"".join((self.pending, data)) if self.pending else data
        # A carriage return at the very end may be half of a line end.
        undecided = b"\r" if data.endswith(b"\r") and not final else b""
        data = end_lines(data.removesuffix(undecided))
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
        """As `feed`, for a caller that wants only `line` and `pending`. It is quicker."""
        first, last = data.find(b"\n") + 1, data.rfind(b"\n") + 1
        self.feed(data[:first])
        if first < last and not self.pending and self._is_plain(data):
            self.line += int(np.count_nonzero(np.frombuffer(data, np.uint8)[first:] == _LF))
            first = last
        self.feed(data[first:])

    def state(self) -> dict[str, Any]:
        return {"line": self.line}

    def restore(self, state: dict[str, Any]) -> None:
        self.line = state["line"]

    def _hold(self, data: bytes) -> None:
        """Of an endless line, keep only enough to see that it is too long."""
        self.pending += data
        if len(self.pending) > (most := 2 * MAX_RECORD_BYTES + 2):
            del self.pending[most:]
            self.overflowed = True

    def _last_lines(self, data: bytes, newlines: Ints, final: bool) -> tuple[Ints, Faults, bool]:
        """Each complete record's last line, the broken records, and whether all are regular."""
        return np.arange(len(newlines)), {}, True

    def _is_plain(self, data: bytes) -> bool:
        """Whether every line feed, and nothing else, ends a record."""
        return b"\r" not in data


class CsvFramer(LineFramer):
    """A line with a misplaced quote is broken on its own, and takes no other with it."""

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
        """Where every quote opens or closes a cell, counting them tells what is inside one."""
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
        """Record by record, from where the `known` ones end."""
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
    """A quote inside a cell has a backslash before it, as Spark writes it."""

    def _last_lines(self, data: bytes, newlines: Ints, final: bool) -> tuple[Ints, Faults, bool]:
        return super()._last_lines(_ESCAPED.sub(b"__", data), newlines, final)


def csv_framer(name: str, separator: str, quote: str | None, line: int = 1) -> LineFramer:
    if quote == "none":
        return LineFramer(name, line)
    return (BackslashFramer if quote == "backslash" else CsvFramer)(name, separator, line)


def _positions(data: bytes | memoryview, byte: int) -> Ints:
    """A slice at a time, so that the comparison's result stays in the processor's cache."""
    text = np.frombuffer(data, np.uint8)
    slices = range(0, len(text) + 1, _CACHE_BYTES)
    return np.concatenate(
        [(text[at : at + _CACHE_BYTES] == byte).nonzero()[0] + at for at in slices]
    )


def padding(separator: str) -> str:
    """What may stand between a separator and a quote."""
    return "" if separator == " " else " *+"
