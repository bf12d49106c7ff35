"""Cuts JSON documents into records: arrays, pretty-printed objects, or the list at a path."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import ProbstreamError
from ... import limits
from ...records.file_format import ARRAYS, BY_NAME, NAME
from ...records.names import name_key, within
from .chunk import Chunk
from .encodings import normalize_line_ends

# A string ends with its line at the latest, so a lost quote spoils only one.
_STRING = rb'"(?:[^"\\\n]++|\\.?)*+"?'
_COMMENT = rb"//[^\n]*+|/\*(?s:.*?)(?:\*/|\Z)"
_TOKEN = re.compile(
    rb"[\s,]*+(?:(?P<skip>\xef\xbb\xbf|\x1e|```[^\n]*+|#[^\n]*+|%s)|(?P<bracket>[\[\]{}])"
    rb"|(?P<string>%s)\s*+(?P<colon>:)?|(?P<word>[^\s,\[\]{}\"][^\n,\[\]{}\"]*+))"
    % (_COMMENT, _STRING)
)
# Text that holds no bracket and no comment.
_FILLER = rb'[^"\[\]{}/]++|%s' % _STRING
_NEXT_BRACKET = re.compile(rb"(?:%s|%s|/)*+([\[\]{}])" % (_FILLER, _COMMENT))
# An object that holds at most arrays of scalars, which one match can pass over.
_SHALLOW = re.compile(rb"\{(?:%s|\[(?:%s)*+\])*+\}" % (_FILLER, _FILLER))
_ARRAY_FOLLOWS = re.compile(rb"\s*+\[")
_PLAIN_STRING = re.compile(rb'"[ !#-\[\]-~]*+"')
NOWHERE = "\0"
"""A path that no list has. A framer for it gives no records, and only fills in its `lists`."""
_MAX_LISTS = 100
_MAX_OUTER_FIELDS = 100
# The characters after which an object may open, inside an object and inside an array.
_BEFORE_OBJECT = {b"{": b":/", b"[": b"[,/"}
_UNCLOSED = "warning: the JSON document ends before its closing bracket; it may be cut short"
_TOO_LATE = (
    "warning: the field {!r} comes after the list of records that it belongs to, and they were "
    "read without it; name it in its flag, or write it before the list"
)


class DocumentFramer:
    """An incremental scanner that gives the same records however the bytes are divided.

    With no `path`, the records are the outermost objects. A record at a `path` is wrapped in an
    object, along with the `wanted` scalar fields that came before it in the objects around it. Each
    field goes under its whole path: `{"camera": "a", "data.rows": {...}}`.

    `pending` holds the bytes not yet consumed, which begin on line `line`. For inferring a file's
    format, `lists` maps the path of each list met to whether it lies in no other list, and
    `documents` counts the outermost values.
    """

    def __init__(self, name: str, path: str | None, wanted: Iterable[str] | None = None) -> None:
        self.pending = bytearray()
        self.line = 1
        self.lists: dict[str, bool] = {}
        self.documents = 0
        self._name = name
        self._count = 0
        self._path = path if path != "." else None
        self._steps = name_key(path or "").split(".")
        self._wanted = None if wanted is None else set(map(name_key, wanted))
        # The containers around the position: None for an array, an object's latest key.
        self._stack: list[str | None] = []
        # The JSON of the scalar fields that the objects around the position have had, by path.
        self._outer_fields: dict[str, str] = {}
        # The text that `_enclosed` puts before each record, kept until those fields change.
        self._opening: bytes | None = None
        # Whether the current object has given a record, so that a further field comes too late.
        self._gave_record = False
        self._notes: list[str] = []

    def feed(self, data: bytes, final: bool = False) -> Chunk | None:
        """The records that these bytes complete, if any. `final` says that the input ends here."""
        data = b"".join((self.pending, data))
        undecided = b"\r" if data.endswith(b"\r") and not final else b""
        data = normalize_line_ends(data.removesuffix(undecided))
        records, lines, counted, position = [], [], 0, 0
        while step := self._step(data, position, final):
            start, position = step
            if start < position:
                self.line += data.count(b"\n", counted, start)
                counted = start
                records.append(self._enclosed(data[start:position]))
                lines.append(self.line)
        self.line += data.count(b"\n", counted, position)
        self.pending = bytearray(data[position:].lstrip(b", ") + undecided)
        if len(self.pending) > 2 * limits.MAX_RECORD_BYTES:
            raise self._refusal(f"{limits.TOO_LONG}; if it holds a list of records, give --records")
        notes, self._notes = (*self._notes, *[_UNCLOSED] * bool(final and self._stack)), []
        if notes:
            return replace(self._chunk(records, lines), notes=notes)
        return self._chunk(records, lines) if records else None

    def state(self) -> dict[str, Any]:
        """The position, but for `pending`, as JSON. Checkpoints store these keys."""
        position = {"line": self.line, "count": self._count, "stack": list(self._stack)}
        return position | {"around": dict(self._outer_fields)}

    def restore(self, state: dict[str, Any]) -> None:
        self.line, self._count, self._stack = state["line"], state["count"], list(state["stack"])
        self._outer_fields = dict(state.get("around", {}))

    def _chunk(self, records: list[bytes], lines: list[int]) -> Chunk:
        """Number the records by their count, since a whole document may be one line."""
        first = self._count + 1
        self._count += len(records)

        def place(number: int) -> str:
            return f"{self._name}:{lines[number - first]} (record {number})"

        return Chunk.of(records, np.arange(first, self._count + 1), place)

    def _step(self, data: bytes, position: int, final: bool) -> tuple[int, int] | None:
        """Consume the next record or token, or give None to wait for more bytes.

        Gives the record's span, or an empty span at the end of a token that is no record.
        """
        token = _TOKEN.match(data, position)
        if not token or (token.end() == len(data) and not final and not token["bracket"]):
            return None
        if skipped := token["skip"]:
            if skipped.startswith(b"/*") and not skipped.endswith(b"*/"):
                raise self._refusal("a comment is left open; close it with */")
        elif token["bracket"] in (b"]", b"}"):
            self._leave(token["bracket"])
        elif self._begins_record(token):
            return _record_span(token, final)
        elif token["bracket"]:
            self._enter(token["bracket"])
        elif self._stack and self._stack[-1] is not None:  # Inside an object.
            if token["colon"]:
                self._stack[-1], self._opening = _key(token["string"]), None
            else:
                self._keep_outer_field(token["string"] or token["word"])
        return token.end(), token.end()

    def _leave(self, bracket: bytes) -> None:
        """Close the innermost container. A bracket of the wrong kind is ignored."""
        if self._stack and (bracket == b"]") == (self._stack[-1] is None):
            self._stack.pop()

    def _enter(self, bracket: bytes) -> None:
        """Open an array or object that is not a record."""
        stack, where = self._stack, self._current_path()
        self.documents += not stack
        if bracket == b"[" and len(self.lists) < _MAX_LISTS:
            self.lists.setdefault(where, None not in stack)
        if len(stack) >= limits.MAX_DEPTH:
            raise self._refusal(limits.TOO_DEEP)
        if bracket == b"{" and (not stack or stack[-1] is None):
            self._outer_fields = {
                p: text for p, text in self._outer_fields.items() if not within(p, where)
            }
            self._gave_record = False
        stack.append(None if bracket == b"[" else "")
        self._opening = None

    def _begins_record(self, token: re.Match[bytes]) -> bool:
        """Whether the token starts a value at the path of the records."""
        if token["bracket"] == b"[":
            return self._path == ARRAYS and not _ARRAY_FOLLOWS.match(token.string, token.end())
        if self._path in (None, ARRAYS):
            return True
        in_array = self._stack[-1:] == [None]
        if self._steps[-1] != BY_NAME:
            return in_array and name_key(self._current_path()) == ".".join(self._steps)
        keys = self._keys()
        under = len(keys) == len(self._steps) and list(map(name_key, keys[:-1])) == self._steps[:-1]
        return under and (in_array or not token["colon"])

    def _keep_outer_field(self, cell: bytes) -> None:
        """Remember a scalar field at the current path, for the records that follow it."""
        if self._path == NOWHERE:
            return
        path = self._current_path()
        if self._wanted is None:
            if (
                len(self._outer_fields) >= _MAX_OUTER_FIELDS
                or len(cell) > limits.MAX_SHARED_BYTES + 2
            ):
                return
        elif name_key(path) not in self._wanted:
            return
        elif len(cell) > limits.MAX_SHARED_BYTES + 2:
            raise self._refusal(limits.TOO_LONG_TO_SHARE)
        elif self._gave_record:
            self._notes.append(_TOO_LATE.format(path))
        if _PLAIN_STRING.fullmatch(cell):
            self._outer_fields[path] = cell.decode()
            return
        with contextlib.suppress(ValueError):
            self._outer_fields[path] = json.dumps(json.loads(cell.decode(errors="replace")))

    def _enclosed(self, record: bytes) -> bytes:
        """The record, wrapped in an object that also has the fields from around it."""
        if self._path is None:
            return record
        if self._opening is None:
            fields = dict(self._outer_fields)
            if self._steps[-1] == BY_NAME:
                if len(name := self._keys()[-1]) > limits.MAX_SHARED_BYTES:
                    raise self._refusal(limits.TOO_LONG_TO_SHARE)
                fields[NAME] = json.dumps(name)
            fields["dist" if self._path == ARRAYS else self._path] = ""
            members = (f"{json.dumps(path)}: {text}" for path, text in fields.items())
            self._opening = f"{{{', '.join(members)}".encode()
        self._gave_record = True
        return self._opening + record + b"}"

    def _keys(self) -> list[str]:
        return [key for key in self._stack if key is not None]

    def _current_path(self) -> str:
        return ".".join(self._keys())

    def _refusal(self, reason: str) -> ProbstreamError:
        return ProbstreamError(f"{self._name}:{self.line}: {reason}")


def _key(string: bytes) -> str:
    """The text of a quoted key, with its escapes decoded if they are valid."""
    text = string.decode(errors="replace")
    if "\\" in text:
        with contextlib.suppress(ValueError):
            return json.loads(text)
    return text.strip('"')


def _record_span(token: re.Match[bytes], final: bool) -> tuple[int, int] | None:
    """The span of the record that the token begins; None if its end is yet to come."""
    if not token["bracket"]:
        return token.start("word" if token["word"] else "string"), token.end()
    data, start = token.string, token.start("bracket")
    stop = (_end_of_object if token["bracket"] == b"{" else _end_of_array)(data, start)
    return (start, stop or len(data)) if stop or final else None


def _end_of_array(data: bytes, start: int) -> int | None:
    """The position after the bracket that closes the array at `start`; None if it has not come."""
    depth, position = 1, start + 1
    while depth and (match := _NEXT_BRACKET.match(data, position)):
        depth, position = depth + (match[1] == b"[") - (match[1] == b"]"), match.end()
    return None if depth else position


def _end_of_object(data: bytes, start: int) -> int | None:
    """The position after the brace that closes the object at `start`; None if it has not come.

    An object that is cut short ends where the next record plainly begins, or where its list closes,
    so that it spoils no other record.
    """
    if match := _SHALLOW.match(data, start):
        return match.end()
    stack, position = [b"{"], start + 1
    while match := _NEXT_BRACKET.match(data, position):
        bracket, position = match[1], match.end()
        if bracket == b"{":
            before = data[match.start() - 1 : position - 1].rstrip()
            if before[-1:] not in _BEFORE_OBJECT[stack[-1]] and b"//" not in before:
                return position - 1
        if bracket in b"[{":
            stack.append(bracket)
        elif bracket == b"}":
            while stack.pop() != b"{":
                pass
            if not stack:
                return position
        elif stack[-1] == b"[":
            stack.pop()
        elif len(stack) == 1:
            return position - 1
    return None
