"""What kind of text a file holds, and which columns, from its first bytes."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...errors import ProbstreamError, UsageError
from ..formats.text.chunk import Chunk
from ..formats.text.csv_header import find_header
from ..formats.text.documents import DocumentFramer
from ..formats.text.encodings import Transcoder, end_lines, guess_encoding, is_utf8, marked_encoding
from ..formats.text.json_records import find_objects, load
from ..formats.text.json_schema import paths_in
from ..formats.text.lines import LineFramer
from ..records.form import Form
from ..records.roles import MissingColumn, fold, matches, wanted_names

_OTHER_KINDS = {
    rb"BZh[1-9]1AY": "bzip2 cannot be read; unpack it, or use gzip or zstd",
    rb"\xfd7zXZ": "xz cannot be read; unpack it, or use gzip or zstd",
    rb"SQLite format 3": "this is a database; `probstream query` reads a store",
    rb"\x93NUMPY|\x80[\x02-\x05]|\x89HDF|Obj\x01|%PDF|\x89PNG|\xff\xd8\xff|(?s:.{257})ustar": (
        "this kind of file cannot be read; save it as CSV, JSON Lines or Parquet"
    ),
    rb"PAR1|ARROW1|PK\x03\x04": "Parquet, Arrow and workbooks cannot be followed; drop --follow",
}
_PREAMBLE = re.compile(rb"(?:\xef\xbb\xbf|\s++|(?://|#|```)[^\n]*+|/\*(?s:.*?)\*/)*+")
_JSON_START = re.compile(rb"\x1e?\{|\[[\s\[]*+(?:[{\]]|//|\Z)")
_JSON_LINE = re.compile(rb'^(?:\xef\xbb\xbf)?\{"[^"\n]*+" ?:.*\}[ \t\r]*$', re.MULTILINE)
# An object that goes on over several lines, some of which may hold a whole object themselves.
_PRETTY = re.compile(rb"\{\s*\n|\{.*\[\s*\n|\{.*[{,:]\s*\n[ \t]")
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
_FIRST_LINES = 4096

_Object = dict[str, Any]


def sniff(blank: Form, head: bytes, complete: bool) -> Form | None:
    """Fill in a form from inflated bytes. None if they hold no record yet."""
    for magic, advice in _OTHER_KINDS.items():
        if re.match(magic, head):
            raise UsageError(advice)
    form = _with_encoding(blank, head)
    text = end_lines(Transcoder(form.options.encoding).feed(head, complete))
    kind = form.given.input_format or ("json" if form.given.records or _is_json(text) else "csv")
    found = (_sniff_csv if kind == "csv" else _sniff_json)(form, text, complete)
    if found is not None:
        _ = found.layout  # Raises if a column is missing.
    return found


def _with_encoding(form: Form, head: bytes) -> Form:
    marked, given = marked_encoding(head), form.given.encoding
    if marked:
        return form if is_utf8(marked) and is_utf8(given) else form.guess(encoding=marked)
    if given and re.fullmatch(r"utf.?(16|32)", given, re.IGNORECASE):
        return form.guess(encoding=f"{given}-{'be' if head.startswith(bytes(1)) else 'le'}")
    if not given and (guessed := guess_encoding(head)):
        return form.guess(f"read as {guessed} text (--encoding)", encoding=guessed)
    return form


def _start_of(text: bytes) -> int:
    """Where blank lines and comments end."""
    return match.end() if (match := _PREAMBLE.match(text)) else 0


def _is_json(text: bytes) -> bool:
    return bool(_JSON_START.match(text, _start_of(text)) or _JSON_LINE.search(text[:_FIRST_LINES]))


def _sniff_csv(form: Form, text: bytes, complete: bool) -> Form | None:
    header = find_header(text, complete, form.given)
    if header is None or not (header.has_rows or complete):
        return None
    if header.columns and "\0" in "".join(header.columns):
        raise UsageError("this is not text; give --encoding if it is, or save it as CSV")
    form = replace(form, format="csv", columns=header.columns, first_line=header.first_line)
    name = _SEPARATOR_NAMES.get(header.separator) if form.given.separator is None else None
    form = form.guess(
        name and f"cells are separated by {name} (--separator)", separator=header.separator
    )
    if header.above:
        lines = f"{header.above} line{'s' * (header.above > 1)}"
        form = form.guess(f"passed over {lines} above the table (--skip-lines)")
    return form


def _sniff_json(form: Form, text: bytes, complete: bool) -> Form | None:
    """The first reading that has the columns or, if none has, the first that finds objects."""
    fallback = None
    for reading, objects in _readings(form, text, complete):
        if objects:
            _refuse_columnwise(objects)
            found = replace(reading, columns=tuple(paths_in(objects)))
            if _has_columns(found):
                return found
            fallback = fallback or found
    if fallback or not complete:
        return fallback
    if path := form.given.records:
        lists = _survey(text, complete).lists
        if path == "." or matches((path,), lists):
            return None
        listed = ", ".join(lists) or "(none)"
        raise MissingColumn(f"no list of records at {path!r} (--records); the lists are: {listed}")
    # If there are only broken records, read on: each is then rejected with its reason.
    is_empty = not text[_start_of(text) :].strip(b"[] \t\r\n")
    return None if is_empty else replace(form, format=form.given.input_format or "json")


def _readings(form: Form, text: bytes, complete: bool) -> Iterator[tuple[Form, list[_Object]]]:
    """The ways to cut the text into records, likeliest first."""
    given = form.given
    start = _start_of(text)
    is_array = text.startswith(b"[", start) and _JSON_START.match(text, start)
    is_document = given.records or is_array or _PRETTY.match(text, start)
    if given.input_format == "jsonl" or not (given.input_format or is_document):
        objects = _objects(LineFramer(form.name).feed(text, complete))
        yield replace(form, format="jsonl"), objects
        if given.input_format or len(objects) > 1:
            return
    form = replace(form, format="json")
    objects = _objects(DocumentFramer(form.name, given.records).feed(text, complete))
    may_be_lines = not (is_document or given.input_format or b"\n" in text[start:])
    if may_be_lines and len(objects) == 1 and not complete:
        return  # The first of JSON Lines, whose line end is yet to come.
    yield form, objects
    if not given.records and (survey := _survey(text, complete)).documents == 1:
        wanted = wanted_names(given)
        for path in [path for path in survey.lists if path and fold(path) not in wanted][:20]:
            nested = form.guess(f"the records are the list at {path!r} (--records)", records=path)
            yield nested, _objects(DocumentFramer(form.name, path).feed(text, complete))


def _survey(text: bytes, complete: bool) -> DocumentFramer:
    framer = DocumentFramer("", path="\0")  # No list has this path, so all are passed through.
    with contextlib.suppress(ProbstreamError):
        framer.feed(text, complete)
    return framer


def _objects(chunk: Chunk | None) -> list[_Object]:
    return [] if chunk is None else load(*find_objects(chunk.checked(), lines=True), {})[1]


def _refuse_columnwise(objects: list[_Object]) -> None:
    """By default pandas writes one object, with a map from row number to cell for each column."""
    cells = list(objects[0].values())
    by_rows = all(isinstance(cell, dict) and "0" in cell for cell in cells)
    if len(objects) == 1 and len(cells) > 1 and by_rows:
        raise UsageError('the JSON holds a column at a time; save it with orient="records"')


def _has_columns(form: Form) -> bool:
    try:
        return bool(form.layout)
    except MissingColumn:
        return False
