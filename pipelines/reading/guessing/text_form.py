"""What kind of text a file holds, and which columns, from its first bytes."""

from __future__ import annotations

import re

from ...errors import UsageError
from ..formats.text.encodings import Transcoder, end_lines, guess_encoding, is_utf8, marked_encoding
from ..records.form import Form
from .csv_form import sniff_csv
from .json_form import is_json, sniff_json

_OTHER_KINDS = {
    rb"BZh[1-9]1AY": "bzip2 cannot be read; unpack it, or use gzip or zstd",
    rb"\xfd7zXZ": "xz cannot be read; unpack it, or use gzip or zstd",
    rb"SQLite format 3": "this is a database; `probstream query` reads a store",
    rb"\x80[\x02-\x05]|\x89HDF|%PDF|\x89PNG|\xff\xd8\xff|(?s:.{257})ustar": (
        "this kind of file cannot be read; save it as CSV, JSON Lines or Parquet"
    ),
    rb"PAR1|ARROW1|PK\x03\x04|\x93NUMPY|Obj\x01|ORC[^\0-\x08]{0,12}[\0-\x08]": (
        "Parquet, Arrow, ORC, Avro, .npy and workbooks cannot be followed; drop --follow"
    ),
}


def sniff(blank: Form, head: bytes, complete: bool) -> Form | None:
    """Fill in a form from inflated bytes. None if they hold no record yet."""
    for magic, advice in _OTHER_KINDS.items():
        if re.match(magic, head):
            raise UsageError(advice)
    form, text = decoded(blank, head, complete)
    found = (sniff_json if holds_json(form, text) else sniff_csv)(form, text, complete)
    if found is not None:
        _ = found.layout  # Raises if a column is missing.
    return found


def decoded(blank: Form, head: bytes, complete: bool) -> tuple[Form, bytes]:
    """The form with its encoding, and the bytes as UTF-8."""
    form = _with_encoding(blank, head)
    return form, end_lines(Transcoder(form.options.encoding).feed(head, complete))


def holds_json(form: Form, text: bytes) -> bool:
    given = form.given
    if given.input_format:
        return given.input_format != "csv"
    return bool(given.records) or is_json(text, given.no_header)


def _with_encoding(form: Form, head: bytes) -> Form:
    marked, given = marked_encoding(head), form.given.encoding
    if marked:
        return form if is_utf8(marked) and is_utf8(given) else form.guess(encoding=marked)
    if given and re.fullmatch(r"utf.?(16|32)", given, re.IGNORECASE):
        return form.guess(encoding=f"{given}-{'be' if head.startswith(bytes(1)) else 'le'}")
    if not given and (guessed := guess_encoding(head)):
        return form.guess(f"read as {guessed} text (--encoding)", encoding=guessed)
    return form
