"""Cutting JSON documents into records: arrays, pretty-printed objects, a list under a path."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import ProbstreamError
from ...limits import (
    MAX_DEPTH,
    MAX_RECORD_BYTES,
    MAX_SHARED_BYTES,
    TOO_DEEP,
    TOO_LONG,
    TOO_LONG_TO_SHARE,
)
from ...records.form import ARRAYS, BY_NAME, NAME
from ...records.names import fold, within
from .chunk import Chunk
from .encodings import end_lines

# A string ends with its line at the latest, so a lost quote spoils only one.
_STRING = rb'"(?:[^"\\\n]++|\\.?)*+"?'
_COMMENT = rb"//[^\n]*+|/\*(?s:.*?)(?:\*/|\Z)"
_TOKEN = re.compile(
    rb"[\s,]*+(?:(?P<skip>\xef\xbb\xbf|\x1e|```[^\n]*+|#[^\n]*+|%s)|(?P<bracket>[\[\]{}])"
    rb"|(?P<string>%s)\s*+(?P<colon>:)?|(?P<word>[^\s,\[\]{}\"][^\n,\[\]{}\"]*+))"
    % (_COMMENT, _STRING)
)
_FILLER = rb'[^"\[\]{}/]++|%s' % _STRING
_NEXT_BRACKET = re.compile(rb"(?:%s|%s|/)*+([\[\]{}])" % (_FILLER, _COMMENT))
_SHALLOW = re.compile(rb"\{(?:%s|\[(?:%s)*+\])*+\}" % (_FILLER, _FILLER))
_SPACE = re.compile(rb"\s*+")
NOWHERE = "\0"
"""A path that no list has, so that all are passed through."""
_LISTS = 100
_AROUND = 100
_BEFORE_OBJECT = {b"{": b":/", b"[": b"[,/"}
_UNCLOSED = "warning: the JSON document ends before its closing bracket; it may be cut short"
_TOO_LATE = (
    "warning: the field {!r} comes after the list of records that it belongs to, and they were "
    "read without it; name it in its flag, or write it before the list"
)


class DocumentFramer:
    """Gives the same records however the bytes are cut. `pending` begins on line `line`.

    A record at a `path` is given with the `wanted` fields that came before it in the objects
    around it, each under its whole path: `{"camera": "a", "data.rows": {...}}`.

    `lists` gathers the paths of the lists that were passed, and whether each lies in no other.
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
        self._steps = fold(path or "").split(".")
        self._wanted = None if wanted is None else set(map(fold, wanted))
        # The containers around the position: None for an array, an object's latest key.
        self._stack: list[str | None] = []
        self._around: dict[str, str] = {}
        self._opening: bytes | None = None
        self._served = False
        self._notes: list[str] = []

    def feed(self, data: bytes, final: bool = False) -> Chunk | None:
        data = b"".join((self.pending, data))
        undecided = b"\r" if data.endswith(b"\r") and not final else b""
        data = end_lines(data.removesuffix(undecided))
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
        if len(self.pending) > 2 * MAX_RECORD_BYTES:
            raise self._refusal(f"{TOO_LONG}; if it holds a list of records, give --records")
        notes, self._notes = (*self._notes, *[_UNCLOSED] * bool(final and self._stack)), []
        return replace(self._chunk(records, lines), notes=notes) if records or notes else None

    def state(self) -> dict[str, Any]:
        position = {"line": self.line, "count": self._count, "stack": list(self._stack)}
        return position | {"around": dict(self._around)}

    def restore(self, state: dict[str, Any]) -> None:
        self.line, self._count, self._stack = state["line"], state["count"], list(state["stack"])
        self._around = dict(state.get("around", {}))

    def _chunk(self, records: list[bytes], lines: list[int]) -> Chunk:
        """Records are counted, since a whole document may be one line."""
        first = self._count + 1
        self._count += len(records)

        def place(number: int) -> str:
            return f"{self._name}:{lines[number - first]} (record {number})"

        return Chunk.of(records, np.arange(first, self._count + 1), place)

    def _step(self, data: bytes, position: int, final: bool) -> tuple[int, int] | None:
        """The span of the next record; an empty one after anything else; None to wait for more."""
        token = _TOKEN.match(data, position)
        if not token or (token.end() == len(data) and not final and not token["bracket"]):
            return None
        if (token["skip"] or b"").startswith(b"/*") and not token["skip"].endswith(b"*/"):
            raise self._refusal("a comment is left open; close it with */")
        end, bracket, stack = token.end(), token["bracket"], self._stack
        if bracket in (b"]", b"}"):
            if stack and (bracket == b"]") == (stack[-1] is None):
                stack.pop()
        elif self._path == ARRAYS and bracket == b"[" and not _opens_array(data, end):
            stop = _end_of_array(data, end) or (len(data) if final else None)
            return None if stop is None else (end - 1, stop)
        elif not token["skip"] and bracket != b"[" and self._among_records(token):
            if not bracket:
                return token.start("word" if token["word"] else "string"), end
            stop = _end_of_object(data, end - 1) or (len(data) if final else None)
            return None if stop is None else (end - 1, stop)
        elif bracket:
            self._enter(bracket)
        elif not token["skip"] and stack and stack[-1] is not None:
            if token["colon"]:
                stack[-1], self._opening = _key(token["string"]), None
            else:
                self._keep(token["string"] or token["word"])
        return end, end

    def _enter(self, bracket: bytes) -> None:
        stack, where = self._stack, self._where()
        self.documents += not stack
        if bracket == b"[" and len(self.lists) < _LISTS:
            self.lists.setdefault(where, None not in stack)
        if len(stack) >= MAX_DEPTH:
            raise self._refusal(TOO_DEEP)
        if bracket == b"{" and (not stack or stack[-1] is None):
            self._around = {p: text for p, text in self._around.items() if not within(p, where)}
            self._served = False
        stack.append(None if bracket == b"[" else "")
        self._opening = None

    def _among_records(self, token: re.Match[bytes]) -> bool:
        if self._path in (None, ARRAYS):
            return True
        keys, in_array = self._keys(), self._stack[-1:] == [None]
        if self._steps[-1] != BY_NAME:
            return in_array and fold(".".join(keys)) == ".".join(self._steps)
        under = len(keys) == len(self._steps) and list(map(fold, keys[:-1])) == self._steps[:-1]
        return under and (in_array or not token["colon"])

    def _keep(self, cell: bytes) -> None:
        """Remember a plain field, for the records that follow it."""
        if self._path == NOWHERE:
            return
        path = self._where()
        if self._wanted is None:
            if len(self._around) >= _AROUND or len(cell) > MAX_SHARED_BYTES + 2:
                return
        elif fold(path) not in self._wanted:
            return
        elif len(cell) > MAX_SHARED_BYTES + 2:
            raise self._refusal(TOO_LONG_TO_SHARE)
        elif self._served:
            self._notes.append(_TOO_LATE.format(path))
        with contextlib.suppress(ValueError):
            self._around[path] = json.dumps(json.loads(cell.decode(errors="replace")))

    def _enclosed(self, record: bytes) -> bytes:
        if self._path is None:
            return record
        if self._opening is None:
            fields = dict(self._around)
            if self._steps[-1] == BY_NAME:
                if len(name := self._keys()[-1]) > MAX_SHARED_BYTES:
                    raise self._refusal(TOO_LONG_TO_SHARE)
                fields[NAME] = json.dumps(name)
            fields["dist" if self._path == ARRAYS else self._path] = ""
            members = (f"{json.dumps(path)}: {text}" for path, text in fields.items())
            self._opening = f"{{{', '.join(members)}".encode()
        self._served = True
        return self._opening + record + b"}"

    def _keys(self) -> list[str]:
        return [key for key in self._stack if key is not None]

    def _where(self) -> str:
        return ".".join(self._keys())

    def _refusal(self, reason: str) -> ProbstreamError:
        return ProbstreamError(f"{self._name}:{self.line}: {reason}")


def _key(string: bytes) -> str:
    text = string.decode(errors="replace")
    with contextlib.suppress(ValueError):
        return json.loads(text) if "\\" in text else text.strip('"')
    return text.strip('"')


def _opens_array(data: bytes, position: int) -> bool:
    space = _SPACE.match(data, position)
    return data.startswith(b"[", space.end() if space else position)


def _end_of_array(data: bytes, position: int) -> int | None:
    depth = 1
    while depth and (match := _NEXT_BRACKET.match(data, position)):
        depth, position = depth + (match[1] == b"[") - (match[1] == b"]"), match.end()
    return None if depth else position


def _end_of_object(data: bytes, start: int) -> int | None:
    """After its closing brace or, if it is cut short, where the next record plainly begins."""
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
