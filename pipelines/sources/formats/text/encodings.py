"""Detects a text's encoding, and converts it to UTF-8 with lines that end in LF or CRLF."""

from __future__ import annotations

import codecs
import re

STRAY_BYTES = "bytes that are not UTF-8 are read as Windows-1252 (--encoding)"
NUL_BYTES = "NUL bytes at the start of a line, as truncation or a crash leaves them, are skipped"

# UTF-32 LE begins as UTF-16 LE does.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [*(f"cp125{n}" for n in "2013456"), "cp874", "cp932", "gbk", "cp949", "cp950"]
_LONE_CR = re.compile(rb"\r(?!\n)")
_LEADING_NULS = re.compile(rb"([\r\n])\0++")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}


def shorten_hole(head: bytes) -> bytes:
    """A file's first bytes, with a leading run of NULs cut to fewer than eight.

    Such a hole, of any size, is left where a log is truncated while its writer keeps its offset.
    Bytes go in fours, so that UTF-16 and UTF-32 stay aligned.
    """
    nuls = len(head) - len(head.lstrip(b"\0"))
    return head[max(0, nuls - nuls % 4 - 4) :]


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares, if the bytes begin with one."""
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def guess_encoding(head: bytes) -> str | None:
    """Guess the encoding of text with no byte-order mark.

    None stands for UTF-8, in which any stray bytes are read as Windows-1252.
    """
    for name, half in (("utf-16-le", head[1:200:2]), ("utf-16-be", head[0:200:2])):
        if half.count(0) > len(half) / 2 and head[:200].count(0) < 1.2 * half.count(0):
            return name
    if head.isascii():
        return None
    # Western text has an accent here and there. Other scripts have whole words of such bytes.
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    strays = len(re.findall("[\udc80-\udcff]", text))
    in_words = sum(map(len, re.findall(rb"[\x80-\xff]{3,}|(?:[\x81-\x9f][@-\xfc]){2,}", head)))
    if in_words <= strays / 2 or strays * 3 < len(re.findall("[^\0-\x7f]", text)) or not strays:
        return None
    from charset_normalizer import from_bytes

    lines = [line for line in head.splitlines()[:-1] or [head] if not line.isascii()]
    best = from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else None


def is_utf8(encoding: str | None) -> bool:
    return encoding is None or codecs.lookup(encoding).name in ("utf-8", "utf-8-sig", "ascii")


def is_valid_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def repair_utf8(record: bytes) -> bytes:
    """Read a record's invalid bytes as Windows-1252, and drop a byte-order mark before it.

    Files that were joined have such marks in their middle.
    """
    record = record.removeprefix(codecs.BOM_UTF8)
    if is_valid_utf8(record):
        return record
    return record.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode()


def normalize_line_ends(data: bytes) -> bytes:
    """Replace each lone carriage return by a line feed. Every byte keeps its offset."""
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        return _LONE_CR.sub(b"\n", data)
    return data


class Transcoder:
    """Decodes a stream of bytes into UTF-8, without the NULs that stand at the start of a line."""

    def __init__(self, encoding: str | None) -> None:
        self.skipped_nuls = False
        self._decoder = None
        if encoding and not is_utf8(encoding):
            self._decoder = codecs.getincrementaldecoder(encoding)("replace")

    def feed(self, data: bytes, final: bool = False, starts_line: bool = True) -> bytes:
        """The UTF-8 for the next bytes. `starts_line` says that no part of a line precedes them."""
        if self._decoder is not None:
            data = self._decoder.decode(data, final).encode(errors="replace")
        if b"\0" not in data:
            return data
        text = _LEADING_NULS.sub(rb"\1", data.lstrip(b"\0") if starts_line else data)
        self.skipped_nuls |= len(text) < len(data)
        return text

    def state(self) -> tuple[bytes, int]:
        """The bytes of a half-read character, and the decoder's flags, for `restore`."""
        return self._decoder.getstate() if self._decoder else (b"", 0)

    def restore(self, pending: bytes, flags: int) -> None:
        if self._decoder:
            self._decoder.setstate((pending, flags))
