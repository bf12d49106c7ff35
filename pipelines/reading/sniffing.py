"""What kind of text a file holds, and which columns, from its first bytes."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..errors import UsageError
from .form import Form
from .formats.csv_header import find_header
from .formats.documents import DocumentFramer
from .formats.encodings import Transcoder, end_lines, guess_encoding, is_utf8, marked_encoding
from .formats.json_records import find_objects, load
from .formats.json_schema import paths_in
from .formats.lines import LineFramer
from .layout import MissingColumn, fold, matches, wanted_names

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
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
_FIRST_LINES = 4096


def sniff(blank: Form, head: bytes, complete: bool) -> Form | None:
    """Fill in a form from inflated bytes. None if they hold no record yet."""
    for magic, advice in _OTHER_KINDS.items():
        if re.match(magic, head):
            raise UsageError(advice)
    form = _with_encoding(blank, head)
    text = end_lines(Transcoder(form.options.encoding).feed(head, complete))
    kind = form.given.input_format or _kind_of(text, form.given.records)
    found = _sniff_csv(form, text, complete) if kind == "csv" else _sniff_json(form, text, complete)
    if found is not None:
        _ = found.layout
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


def _kind_of(text: bytes, records: str | None) -> str:
    start = _PREAMBLE.match(text).end()  # pyright: ignore[reportOptionalMemberAccess]
    is_json = records or _JSON_START.match(text, start) or _JSON_LINE.search(text[:_FIRST_LINES])
    return "json" if is_json else "csv"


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
    given = form.given
    start = _PREAMBLE.match(text).end()  # pyright: ignore[reportOptionalMemberAccess]
    is_array = text.startswith(b"[", start) and _JSON_START.match(text, start)
    if given.input_format == "jsonl" or not (given.input_format or given.records or is_array):
        lines = _objects(LineFramer(form.name).feed, text, complete, unindented=True)
        if given.input_format or lines:
            found = _with_objects(
                form, "jsonl", _objects(LineFramer(form.name).feed, text, complete), text, complete
            )
            if len(lines) != 1 or given.input_format or _fits(found):
                return found
    objects = _objects(DocumentFramer(form.name, given.records).feed, text, complete)
    found = _with_objects(form, "json", objects, text, complete)
    if _fits(found):
        return found
    survey = DocumentFramer(form.name, "\0")
    survey.feed(text, complete)
    if given.records and given.records != "." and not objects and complete:
        if matches((given.records,), survey.lists) or re.search(rb"\[\s*\]", text):
            return None
        raise MissingColumn(
            f"no list of records at {given.records!r} (--records); "
            f"the lists are: {', '.join(survey.lists) or '(none)'}"
        )
    for path in list(survey.lists)[:20] if survey.documents == 1 and not given.records else ():
        inner = _objects(DocumentFramer(form.name, path).feed, text, complete)
        note = f"the records are the list at {path!r} (--records)"
        if path and _fits(
            nested := _with_objects(form.guess(note, records=path), "json", inner, text, False)
        ):
            return nested
    return found


def _objects(
    frame: Callable[[bytes, bool], Any], text: bytes, complete: bool, unindented: bool = False
) -> list[dict[str, Any]]:
    if (chunk := frame(text, complete)) is None:
        return []
    chunk = chunk.checked()
    flush = [record.startswith(b"{") for record in chunk.records()] if unindented else None
    chunk, records = find_objects(chunk, lines=True)
    if flush is not None:
        records = records[[flush[index] for index in records.tolist()]][:2]
    return load(chunk, records, {})[1]


def _with_objects(
    form: Form, kind: str, objects: list[dict[str, Any]], text: bytes, complete: bool
) -> Form | None:
    if not objects:
        # With nothing but broken records, read on: each is then rejected with its reason.
        is_empty = re.fullmatch(rb"[\s\[\]]*", _PREAMBLE.sub(b"", text, 1))
        return replace(form, format=kind) if complete and not is_empty else None
    wanted = wanted_names(form.given)
    for name, cell in objects[0].items() if len(objects) == 1 else ():
        if (
            isinstance(cell, dict)
            and "0" in cell
            and fold(name) in ("prob", "value")
            and fold(name) in wanted
        ):
            raise UsageError('the JSON holds a column at a time; save it with orient="records"')
    return replace(form, format=kind, columns=tuple(paths_in(objects)))


def _fits(form: Form | None) -> bool:
    try:
        return form is not None and form.columns is not None and bool(form.layout)
    except MissingColumn:
        return False
