"""Cutting JSON documents into records: arrays, pretty-printed objects, a list under a path."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import ProbstreamError
from ...limits import MAX_DEPTH, MAX_RECORD_BYTES, TOO_DEEP, TOO_LONG
from ...records.roles import fold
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
_LISTS = 100
_BEFORE_OBJECT = {b"{": b":/", b"[": b"[,/"}
_UNCLOSED = "warning: the JSON document ends before its closing bracket; it may be cut short"


class DocumentFramer:
    """Gives the same records however the bytes are cut. `pending` begins on line `line`.

    `lists` gathers the paths of the outermost lists that were passed, and `documents` counts
    the outermost values.
    """

    def __init__(self, name: str, path: str | None) -> None:
        self.pending = bytearray()
        self.line = 1
        self.lists: dict[str, None] = {}
        self.documents = 0
        self._name = name
        self._count = 0
        self._path = fold(path) if path and path != "." else None
        # The containers around the position: None for an array, an object's latest key.
        self._stack: list[str | None] = []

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
                records.append(data[start:position])
                lines.append(self.line)
        self.line += data.count(b"\n", counted, position)
        self.pending = bytearray(data[position:].lstrip(b", ") + undecided)
        if len(self.pending) > 2 * MAX_RECORD_BYTES:
            raise self._refusal(f"{TOO_LONG}; if it holds a list of records, give --records")
        notes = (_UNCLOSED,) if final and self._stack else ()
        return replace(self._chunk(records, lines), notes=notes) if records or notes else None

    def state(self) -> dict[str, Any]:
        return {"line": self.line, "count": self._count, "stack": list(self._stack)}

    def restore(self, state: dict[str, Any]) -> None:
        self.line, self._count, self._stack = state["line"], state["count"], list(state["stack"])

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
        elif not token["skip"] and bracket != b"[" and self._among_records():
            if not bracket:
                return token.start("word" if token["word"] else "string"), end
            stop = _end_of_object(data, end - 1) or (len(data) if final else None)
            return None if stop is None else (end - 1, stop)
        elif bracket:
            self._enter(bracket)
        elif token["colon"] and stack and stack[-1] is not None:
            stack[-1] = token["string"].decode(errors="replace").strip('"')
        return end, end

    def _enter(self, bracket: bytes) -> None:
        stack = self._stack
        self.documents += not stack
        if bracket == b"[" and None not in stack and len(self.lists) < _LISTS:
            self.lists[self._where()] = None
        if len(stack) >= MAX_DEPTH:
            raise self._refusal(TOO_DEEP)
        stack.append(None if bracket == b"[" else "")

    def _among_records(self) -> bool:
        if self._path is None:
            return True
        return bool(self._stack) and self._stack[-1] is None and fold(self._where()) == self._path

    def _where(self) -> str:
        return ".".join(key for key in self._stack if key is not None)

    def _refusal(self, reason: str) -> ProbstreamError:
        return ProbstreamError(f"{self._name}:{self.line}: {reason}")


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
