"""Where a JSON file keeps its records, from its first bytes."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...errors import ProbstreamError, UsageError
from ..cells.distributions import label_and_score
from ..formats.elements import Elements
from ..formats.frames import is_frame
from ..formats.text.chunk import Chunk
from ..formats.text.documents import NOWHERE, DocumentFramer
from ..formats.text.json_records import find_objects, load
from ..formats.text.json_schema import paths_in
from ..formats.text.lines import LineFramer
from ..records.form import ARRAYS, BY_NAME, Form
from ..records.names import (
    Finder,
    MissingColumn,
    MissingList,
    fold,
    joined,
    listing,
    matches,
    outwards,
    parent,
    within,
)
from ..records.roles import USUAL, named_columns, wanted_names
from .evidence import exclusive

LONG_SAMPLE = 1 << 20
"""Having seen so many bytes, a guess waits no longer for a record to end or a list to fill."""

_PREAMBLE = re.compile(rb"(?:\xef\xbb\xbf|\s++|(?://|#|```)[^\n]*+|/\*(?s:.*?)\*/)*+")
_JSON_START = re.compile(rb"\x1e?\{|\[[\s\[]*+(?:[{\]]|//|\Z)")
_JSON_LINE = re.compile(rb'^(?:\xef\xbb\xbf)?\{"[^"\n]*+" ?:.*\}[ \t\r]*$', re.MULTILINE)
_VECTORS = re.compile(rb"\[[\s\d.,eE+\-\[\]]*+\Z")
_NESTED_ARRAYS = re.compile(rb"\[\s*+\[")
_SEVERAL_ARRAYS = re.compile(rb"\]\s*+\[")
# An object that goes on over several lines, some of which may hold a whole object themselves.
_PRETTY = re.compile(rb"\{\s*\n|\{.*\[\s*\n|\{.*[{,:]\s*\n[ \t]")
_FIRST_LINES = 4096

_Object = dict[str, Any]
_Reading = tuple[Form, list[_Object]]


def start_of(text: bytes) -> int:
    """Where blank lines and comments end."""
    return match.end() if (match := _PREAMBLE.match(text)) else 0


def is_json(text: bytes, no_header: bool = False) -> bool:
    start = start_of(text)
    vectors = not no_header and _VECTORS.match(text, start)
    return bool(_JSON_START.match(text, start) or vectors or _JSON_LINE.search(text[:_FIRST_LINES]))


def is_one_object(head: bytes) -> bool:
    """Whether the bytes are the beginning of an object that goes on beyond them."""
    return head.startswith(b"{", start_of(head)) and _survey(head, False).documents == 1


def sniff_json(form: Form, text: bytes, complete: bool) -> Form | None:
    """The first reading that has the columns or, if none has, the first that finds objects."""
    fallbacks = []
    for reading, objects in (readings := _readings(form, text, complete)):
        if objects:
            if len(objects) == 1 and is_frame(objects[0]):
                raise UsageError(
                    "a table in this JSON orient of pandas is read only as a whole file of "
                    'UTF-8, and not followed; save it with orient="records", lines=True'
                )
            found = replace(reading, columns=tuple(paths_in(objects)))
            if _fits(found, objects):
                return _with_rivals_noted(found, readings)
            if found.options.records == form.given.records:
                fallbacks.append((found, objects))
    for found, objects in fallbacks:
        if _is_hollow(found, objects):
            may_wait = not complete or form.given.records or form.given.independent
            return None if may_wait and len(text) < LONG_SAMPLE else _on_trust(found)
    if fallbacks or not complete:
        return fallbacks[0][0] if fallbacks else None
    if (path := form.given.records) and path != ".":
        lists = [name for name in _survey(text, complete).lists if name]
        if matches((path,), lists):
            return None
        raise MissingList(
            f"no list of records at {path!r} (--records); the lists are: {listing(lists)}"
        )
    # If there are only broken records, read on: each is then rejected with its reason.
    is_empty = not text[start_of(text) :].strip(b"[]{} \t\r\n")
    return None if is_empty else replace(form, format=form.given.input_format or "json")


def _readings(form: Form, text: bytes, complete: bool) -> Iterator[_Reading]:
    """The ways to cut the text into records, likeliest first."""
    given, start = form.given, start_of(text)
    path = given.records if given.records != "." else None
    is_array = text.startswith(b"[", start) and is_json(text[start : start + _FIRST_LINES])
    is_document = is_array or _PRETTY.match(text, start) or BY_NAME in (path or "").split(".")
    if given.input_format == "jsonl" or not (given.input_format or is_document):
        objects = _objects(LineFramer(form.name).feed(text, complete))
        if len(objects) > 1 or given.input_format or given.records != ".":
            yield replace(form, format="jsonl"), objects
        if given.input_format or len(objects) > 1:
            return
    form = replace(form, format="json")
    if is_array and not given.records and _may_hold_arrays(text, start):
        arrays = _cut(form, ARRAYS, text, complete)
        nested = _NESTED_ARRAYS.match(text, start)
        if nested and not (arrays[1] or complete or len(text) >= LONG_SAMPLE):
            return
        if _VECTORS.match(text, start):
            yield arrays
        elif (nested or len(arrays[1]) > 1) and _are_items(*arrays):
            note = "each list of labels and scores is one item (--independent)"
            yield arrays[0].guess(note), arrays[1]
    whole = _cut(form, None, text, complete)
    may_be_lines = not (is_document or given.input_format or given.records or b"\n" in text[start:])
    if may_be_lines and len(whole[1]) == 1 and not complete:
        return  # The first of JSON Lines, whose line end is yet to come.
    if is_array or not path:
        yield whole
    if path:
        yield from _readings_at(form, path, text, complete)
    elif not given.records and (survey := _survey(text, complete)).documents == 1:
        for path in _likely_lists(form, survey, len(text) >= LONG_SAMPLE):
            what = "keyed by name" if path == BY_NAME else f"the list at {path!r}"
            guessed = form.guess(f"the records are {what} (--records)", records=path)
            with contextlib.suppress(ProbstreamError):  # A wrong guess must not fail the job.
                yield from _readings_at(guessed, path, text, complete)


def _may_hold_arrays(text: bytes, start: int) -> bool:
    begins = _NESTED_ARRAYS.match(text, start) or _VECTORS.match(text, start)
    return bool(begins or _SEVERAL_ARRAYS.search(text, start))


def _readings_at(form: Form, path: str, text: bytes, complete: bool) -> Iterator[_Reading]:
    """Cut at each list on the way, outermost first. A field after its list needs the whole."""
    steps = path.split(".")
    if BY_NAME in steps:
        yield _cut(form, ".".join(steps[: steps.index(BY_NAME) + 1]), text, complete)
        return
    for cut in [*reversed(outwards(path)[:-1]), None]:
        yield _cut(form, cut, text, complete)


def _likely_lists(form: Form, survey: DocumentFramer, long: bool) -> list[str]:
    """The outermost lists, but none that the flags reach into from a record that holds it."""
    given = form.given
    wanted, named = wanted_names(given), given.prob or given.value or given.dist or ""
    lists = [path for path, outermost in survey.lists.items() if outermost and path]
    keyed = [BY_NAME] * all("." in path for path in lists)
    return [
        path
        for path in [*lists[:20], *keyed]
        if fold(path) not in wanted
        and not (within(named, path) and not long)
        and (given.independent or fold(parent(named)) != fold(path))
    ]


def _fits(form: Form, objects: list[_Object]) -> bool:
    """Whether it has the columns. Where the list is a guess, it must hold the values."""
    try:
        layout = form.layout
    except MissingColumn:
        return False
    if (path := form.guesses.get("records")) is None:
        return True
    fields = [*filter(None, layout.optional), *layout.scores]
    if path == BY_NAME:
        having = sum(_fits_alone(form, record) for record in objects[:20])
        if 2 * having <= len(objects[:20]):
            return False
    return all(within(field[0], path) for field in fields)


def _with_rivals_noted(form: Form, others: Iterator[_Reading]) -> Form:
    """Of several lists that have the columns, only the first is read."""
    if (path := form.guesses.get("records")) is not None:
        for other, objects in others:
            rival = replace(other, columns=tuple(paths_in(objects)))
            if objects and rival.guesses["records"] != path and _fits(rival, objects):
                return form.guess(
                    f"warning: the list at {rival.guesses['records']!r} has the columns too, and "
                    f"is not read; --records '{joined(parent(path), BY_NAME)}' reads every list"
                )
    return form


def _fits_alone(form: Form, record: _Object) -> bool:
    with contextlib.suppress(MissingColumn):
        return bool(replace(form, columns=tuple(paths_in([record]))).layout)
    return False


def _are_items(form: Form, arrays: list[_Object]) -> bool:
    """Whether each array holds just labels and their scores, which could exclude each other."""
    given = form.given
    if given.independent or given.item or given.key or form.need_time:
        return False
    groups = [array["dist"] for array in arrays]
    entries = [entry for group in groups for entry in group]
    if not entries or not all(isinstance(entry, dict) and len(entry) == 2 for entry in entries):
        return False
    label, score = label_and_score(tuple(entries[0]))
    if given.value and given.prob:
        label, score = (matches((name,), entries[0]) for name in (given.value, given.prob))
    elif given.value or given.prob or matches(USUAL["value"] + USUAL["key"], entries[0]):
        return False
    if not (label and score):
        return False
    pairs = [[(entry.get(label[0]), entry.get(score[0])) for entry in group] for group in groups]
    return exclusive(pairs, given.scale)


def _is_hollow(form: Form, objects: list[_Object]) -> bool:
    """Whether the way to the values leads into a list that so far has always been empty."""
    given = form.given
    named = parent(given.prob or given.value or given.dist or "")
    finder = Finder(form.columns, False, (given.records or "").strip("."))
    ways = {outer for path in finder.paths(named) for outer in outwards(path) if outer}
    return any(finder.seen((way,)) and not len(Elements(objects, way)) for way in ways)


def _on_trust(form: Form) -> Form:
    """With the columns that the flags name, though none has been seen."""
    finder = Finder(form.columns, False, (form.given.records or "").strip("."))
    names = [part for _, name in named_columns(form.given) for part in finder.split(name)]
    if finder.base:
        names += ["time"] * form.need_time + ["prob"] * (not (form.given.value or form.given.dist))
    unseen = [name for name in names if not finder.seen(finder.paths(name))]
    paths = [name if within(name, finder.base) else joined(finder.base, name) for name in unseen]
    added = (outer for path in (finder.base, *paths) for outer in outwards(path) if outer)
    return replace(form, columns=tuple(dict.fromkeys([*(form.columns or ()), *added])))


def _cut(form: Form, cut: str | None, text: bytes, complete: bool) -> _Reading:
    return replace(form, cut=cut), _objects(DocumentFramer(form.name, cut).feed(text, complete))


def _survey(text: bytes, complete: bool) -> DocumentFramer:
    framer = DocumentFramer("", NOWHERE)
    with contextlib.suppress(ProbstreamError):
        framer.feed(text, complete)
    return framer


def _objects(chunk: Chunk | None) -> list[_Object]:
    return [] if chunk is None else load(*find_objects(chunk.checked(), lines=True), {})[1]
