"""Infers the format of a text file from its first bytes: its encoding, and JSON or a table."""

from __future__ import annotations

import re

from ...errors import UsageError
from ..formats.magic import binary_format, why_unreadable
from ..formats.text.encodings import (
    Transcoder,
    guess_encoding,
    is_utf8,
    marked_encoding,
    normalize_line_ends,
)
from ..records.file_format import FileFormat
from .csv_format import sniff_csv
from .json_format import is_json, sniff_json

_NOT_TEXT = "Parquet, Arrow, ORC, Avro, .npy and workbooks cannot be followed; drop --follow"


def sniff(blank: FileFormat, head: bytes, complete: bool) -> FileFormat | None:
    """Complete a blank format from a file's first, decompressed bytes. None if they hold no record.

    `complete` says that no bytes follow. Raises `MissingColumn` if a wanted column is not there.
    """
    if binary_format(head):  # A finite job reads these formats before it gets here.
        raise UsageError(_NOT_TEXT)
    if reason := why_unreadable(head):
        raise UsageError(reason)
    fmt, text = decoded(blank, head, complete)
    found = (sniff_json if holds_json(fmt, text) else sniff_csv)(fmt, text, complete)
    if found is not None:
        _ = found.layout  # Raises if a column is missing.
    return found


def decoded(blank: FileFormat, head: bytes, complete: bool) -> tuple[FileFormat, bytes]:
    """The format with its encoding filled in, and the bytes converted to UTF-8."""
    fmt = _with_encoding(blank, head)
    return fmt, normalize_line_ends(Transcoder(fmt.options.encoding).feed(head, complete))


def holds_json(fmt: FileFormat, text: bytes) -> bool:
    """Whether the text is to be read as JSON, by the flags or else by how it begins."""
    given = fmt.given
    if given.input_format:
        return given.input_format != "csv"
    return bool(given.records) or is_json(text, given.no_header)


def _with_encoding(fmt: FileFormat, head: bytes) -> FileFormat:
    """Take the encoding from a byte-order mark, else from the flag, else from the bytes."""
    marked, given = marked_encoding(head), fmt.given.encoding
    if marked:
        return fmt if is_utf8(marked) and is_utf8(given) else fmt.guess(encoding=marked)
    if given and re.fullmatch(r"utf.?(16|32)", given, re.IGNORECASE):
        return fmt.guess(encoding=f"{given}-{'be' if head.startswith(bytes(1)) else 'le'}")
    if not given and (guessed := guess_encoding(head)):
        return fmt.guess(f"read as {guessed} text (--encoding)", encoding=guessed)
    return fmt
