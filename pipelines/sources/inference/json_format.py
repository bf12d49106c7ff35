"""Infers from the first bytes of JSON whether it is lines or a document, and where records are."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...errors import ProbstreamError, UsageError
from ..fields.distributions import label_and_score
from ..formats.elements import Elements
from ..formats.pandas_json import is_frame
from ..formats.text.chunk import Chunk
from ..formats.text.documents import NOWHERE, DocumentFramer
from ..formats.text.json_records import find_objects, load
from ..formats.text.json_schema import paths_in
from ..formats.text.lines import LineFramer
from ..records.column_layout import USUAL, named_columns, wanted_names
from ..records.file_format import ARRAYS, BY_NAME, FileFormat
from ..records.names import (
    ColumnFinder,
    MissingList,
    is_added,
    join_path,
    listing,
    matches,
    name_key,
    outer_paths,
    parent,
    within,
)
from .csv_format import layout_or_none
from .evidence import are_exclusive

LONG_SAMPLE = 1 << 20
"""After so many bytes, inference no longer waits for a record to end or a list to fill."""

_PREAMBLE = re.compile(rb"(?:\xef\xbb\xbf|\s++|(?://|#|```)[^\n]*+|/\*(?s:.*?)\*/)*+")
_JSON_START = re.compile(rb"\x1e?\{|\[[\s\[]*+(?:[{\]]|//|\Z)")
_JSON_LINE = re.compile(rb'^(?:\xef\xbb\xbf)?\{"[^"\n]*+" ?:.*\}[ \t\r]*$', re.MULTILINE)
_VECTORS = re.compile(rb"\[[\s\d.,eE+\-\[\]]*+\Z")
_NESTED_ARRAYS = re.compile(rb"\[\s*+\[")
_SEVERAL_ARRAYS = re.compile(rb"\]\s*+\[")
# An object that goes on over several lines, some of which may hold a whole object themselves.
_PRETTY = re.compile(rb"\{\s*\n|\{.*\[\s*\n|\{.*[{,:]\s*\n[ \t]")
_HEAD_BYTES = 4096
_MAX_TRIED = 20
"""How many lists of a document, or values of an object, are examined."""

_Object = dict[str, Any]
_Reading = tuple[FileFormat, list[_Object]]
"""One way to split the text into records, and the records that it gives."""


def start_of(text: bytes) -> int:
    """The offset of the first byte after any byte-order mark, blank lines and comments."""
    return match.end() if (match := _PREAMBLE.match(text)) else 0


def is_json(text: bytes, no_header: bool = False) -> bool:
    """Whether the text begins like JSON. With `no_header`, a row such as `[1, 2]` is a table's."""
    start = start_of(text)
    vectors = not no_header and _VECTORS.match(text, start)
    return bool(_JSON_START.match(text, start) or vectors or _JSON_LINE.search(text[:_HEAD_BYTES]))


def is_one_object(head: bytes) -> bool:
    """Whether the bytes are the beginning of an object that goes on beyond them."""
    return head.startswith(b"{", start_of(head)) and _survey(head, False).documents == 1


def sniff_json(fmt: FileFormat, text: bytes, complete: bool) -> FileFormat | None:
    """The format under which the text's records have the wanted columns.

    If no reading has them, the first that finds objects is returned, so that the error can list its
    columns. None means that there is no record, or none yet. `complete` says that no text follows.
    """
    fallbacks = []
    for reading, objects in (readings := _readings(fmt, text, complete)):
        if objects:
            if len(objects) == 1 and is_frame(objects[0]):
                raise UsageError(
                    "a table in this JSON orient of pandas is read only as a whole file of "
                    'UTF-8, and not followed; save it with orient="records", lines=True'
                )
            found = _with_columns(reading, objects)
            if _fits(found, objects):
                return _with_other_lists_noted(found, readings)
            if found.options.records == fmt.given.records:
                fallbacks.append((found, objects))
    for found, objects in fallbacks:
        if _leads_into_empty_list(found, objects):
            may_wait = not complete or fmt.given.records or fmt.given.independent
            may_wait = may_wait and not fmt.given.frame  # Empty frames count from the first.
            return None if may_wait and len(text) < LONG_SAMPLE else _with_named_columns(found)
    if fallbacks or not complete:
        return fallbacks[0][0] if fallbacks else None
    if (path := fmt.given.records) and path != ".":
        lists = [name for name in _survey(text, complete).lists if name]
        if matches((path,), lists):
            return None
        raise MissingList(
            f"no list of records at {path!r} (--records); the lists are: {listing(lists)}"
        )
    # If there are only broken records, read on: each is then rejected with its reason.
    is_empty = not text[start_of(text) :].strip(b"[]{} \t\r\n")
    return None if is_empty else replace(fmt, format=fmt.given.input_format or "json")


def _readings(fmt: FileFormat, text: bytes, complete: bool) -> Iterator[_Reading]:
    """The ways to split the text into records, likeliest first."""
    given, start = fmt.given, start_of(text)
    path = given.records if given.records != "." else None
    is_array = text.startswith(b"[", start) and is_json(text[start : start + _HEAD_BYTES])
    is_document = is_array or _PRETTY.match(text, start) or BY_NAME in (path or "").split(".")
    may_be_lines = given.input_format == "jsonl" or not (given.input_format or is_document)
    if may_be_lines:
        objects = _objects(LineFramer(fmt.name).feed(text, complete))
        surely_lines = given.input_format or len(objects) > 1
        if surely_lines or given.records != ".":
            yield replace(fmt, format="jsonl"), objects
        if surely_lines:
            return
    fmt = replace(fmt, format="json")
    if is_array and not given.records:
        if (inner_arrays := _arrays_as_items(fmt, text, complete)) is None:
            return
        yield from inner_arrays
    whole = _cut(fmt, None, text, complete)
    on_first_line = may_be_lines and not (complete or given.records or b"\n" in text[start:])
    if on_first_line and len(whole[1]) == 1:
        return  # This may be the first record of JSON Lines, whose line end is yet to come.
    if is_array or not path:
        yield whole
    if path:
        yield from _readings_at(fmt, path, text, complete)
    elif not given.records:
        yield from _guessed_lists(fmt, text, complete)


def _arrays_as_items(fmt: FileFormat, text: bytes, complete: bool) -> list[_Reading] | None:
    """The reading in which each inner array is one item, if it fits. None if more text is needed.

    Such an array is a vector of probabilities, or a list of label/score objects.
    """
    start = start_of(text)
    nested, vectors = _NESTED_ARRAYS.match(text, start), _VECTORS.match(text, start)
    if not (nested or vectors or _SEVERAL_ARRAYS.search(text, start)):
        return []
    fmt, arrays = _cut(fmt, ARRAYS, text, complete)
    if nested and not (arrays or complete or len(text) >= LONG_SAMPLE):
        return None
    if vectors:
        return [(fmt, arrays)]
    if (nested or len(arrays) > 1) and _are_items(fmt, arrays):
        return [(fmt.guess("each list of labels and scores is one item (--independent)"), arrays)]
    return []


def _guessed_lists(fmt: FileFormat, text: bytes, complete: bool) -> Iterator[_Reading]:
    """A reading for each outermost list of a single document, and for its records keyed by name.

    A list is left out if the flags name it as a column, or reach into it by a dotted path.
    """
    if (survey := _survey(text, complete)).documents != 1:
        return
    given = fmt.given
    wanted, named = wanted_names(given), given.prob or given.value or given.dist or ""
    lists = [path for path, outermost in survey.lists.items() if outermost and path]
    for path in lists[:_MAX_TRIED] + [BY_NAME] * all("." in path for path in lists):
        is_inside_record = within(named, path) and len(text) < LONG_SAMPLE
        holds_alternatives = not given.independent and name_key(parent(named)) == name_key(path)
        if not (name_key(path) in wanted or is_inside_record or holds_alternatives):
            what = "keyed by name" if path == BY_NAME else f"the list at {path!r}"
            guessed = fmt.guess(f"the records are {what} (--records)", records=path)
            with contextlib.suppress(ProbstreamError):  # A wrong guess must not fail the job.
                yield from _readings_at(guessed, path, text, complete)


def _readings_at(fmt: FileFormat, path: str, text: bytes, complete: bool) -> Iterator[_Reading]:
    """Readings for the records at `path`: split at each list on the way there, outermost first.

    The last reading does not split the document, which finds fields that come after the list.
    """
    steps = path.split(".")
    if BY_NAME in steps:
        yield _cut(fmt, ".".join(steps[: steps.index(BY_NAME) + 1]), text, complete)
        return
    for cut in [*reversed(outer_paths(path)[:-1]), None]:
        yield _cut(fmt, cut, text, complete)


def _fits(fmt: FileFormat, objects: list[_Object]) -> bool:
    """Whether the records have the wanted columns. A guessed list must hold the values itself."""
    if not (layout := layout_or_none(fmt)):
        return False
    if (path := fmt.guesses.get("records")) is None:
        return True
    if path == BY_NAME:  # The values of an object are records only if most have the columns.
        fit = [bool(layout_or_none(_with_columns(fmt, [one]))) for one in objects[:_MAX_TRIED]]
        if 2 * sum(fit) <= len(fit):
            return False
    fields = (field for field in [*layout.optional, *layout.scores] if field)
    return all(is_added(field) or within(field[0], path) for field in fields)


def _with_other_lists_noted(fmt: FileFormat, others: Iterator[_Reading]) -> FileFormat:
    """Add a warning if the list of records was guessed, and another list has the columns too."""
    if (path := fmt.guesses.get("records")) is not None:
        for other, objects in others:
            rival = _with_columns(other, objects)
            if objects and rival.guesses["records"] != path and _fits(rival, objects):
                return fmt.guess(
                    f"warning: the list at {rival.guesses['records']!r} has the columns too, and "
                    f"is not read; --records '{join_path(parent(path), BY_NAME)}' reads every list"
                )
    return fmt


def _with_columns(fmt: FileFormat, objects: list[_Object]) -> FileFormat:
    return replace(fmt, columns=tuple(paths_in(objects)))


def _are_items(fmt: FileFormat, arrays: list[_Object]) -> bool:
    """Whether each array holds just labels and their scores, which could exclude each other."""
    given = fmt.given
    if given.independent or given.item or given.key or fmt.need_time:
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
    return are_exclusive(pairs, given.scale)


def _leads_into_empty_list(fmt: FileFormat, objects: list[_Object]) -> bool:
    """Whether the path of the values goes through a list that has been empty so far."""
    given = fmt.given
    named = parent(given.prob or given.value or given.dist or "")
    finder = ColumnFinder(fmt.columns, False, (given.records or "").strip("."))
    ways = {outer for path in finder.paths(named) for outer in outer_paths(path) if outer}
    return any(finder.seen((way,)) and not len(Elements(objects, way)) for way in ways)


def _with_named_columns(fmt: FileFormat) -> FileFormat:
    """Assume that the columns which the flags name exist, though none has been seen yet."""
    finder = ColumnFinder(fmt.columns, False, (fmt.given.records or "").strip("."))
    names = [part for _, name in named_columns(fmt.given) for part in finder.split(name)]
    if finder.base:
        names += ["time"] * fmt.need_time + ["prob"] * (not (fmt.given.value or fmt.given.dist))
    unseen = [name for name in names if not finder.seen(finder.paths(name))]
    paths = [name if within(name, finder.base) else join_path(finder.base, name) for name in unseen]
    added = (outer for path in (finder.base, *paths) for outer in outer_paths(path) if outer)
    return replace(fmt, columns=tuple(dict.fromkeys([*(fmt.columns or ()), *added])))


def _cut(fmt: FileFormat, cut: str | None, text: bytes, complete: bool) -> _Reading:
    """Split the text into records at the path `cut`, or if None at its outermost objects."""
    return replace(fmt, cut=cut), _objects(DocumentFramer(fmt.name, cut).feed(text, complete))


def _survey(text: bytes, complete: bool) -> DocumentFramer:
    """Scan the text for no record, only to learn its lists and its number of documents."""
    framer = DocumentFramer("", NOWHERE)
    with contextlib.suppress(ProbstreamError):
        framer.feed(text, complete)
    return framer


def _objects(chunk: Chunk | None) -> list[_Object]:
    return [] if chunk is None else load(*find_objects(chunk.checked(), lines=True), {})[1]
