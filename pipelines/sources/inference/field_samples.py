"""Flattens a sample of nested records into its fields, each with the cells that it holds."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

from ..fields.distributions import label_and_score
from ..fields.literals import parse_literal
from ..fields.vectors import is_vector
from ..records.file_format import BY_NAME
from ..records.names import join_path
from .evidence import number, scale_of

_MAX_CELLS = 5000
_MAX_DEPTH = 20
_BRACKETS = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?|([\[\]{}])')
_GAP = re.compile(r"[\s,\x1e\ufeff]*+")


class RecordPosition(NamedTuple):
    """Where an object is in the sample: its list, and its position there. Records are list 0."""

    list: int
    position: int


@dataclass(eq=False)
class FieldSample:
    """One field of the sample, with its cell in each object that has it.

    `path` is the field's dotted path, and `list_path` that of the innermost list of objects around
    it, or "" for a field of the record itself.
    """

    path: str
    list_path: str
    cells: dict[RecordPosition, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The path from an element of the list at `list_path`."""
        return self.path[len(self.list_path) :].removeprefix("." if self.list_path else "")

    @cached_property
    def numbers(self) -> list[float]:
        """The cells that are numbers, if nearly all are, and else nothing."""
        found = [cell for cell in map(number, self.cells.values()) if cell is not None]
        return found if len(found) >= 0.8 * len(self.cells) else []

    @cached_property
    def lists(self) -> list[list[Any]]:
        """The cells that are lists, if nearly all are, and else nothing."""
        found = [cell for cell in self.cells.values() if isinstance(cell, list)]
        return found if len(found) >= 0.8 * len(self.cells) else []

    @cached_property
    def entries(self) -> list[Any]:
        """The cells or, if those are lists, their elements."""
        return [entry for cell in self.lists for entry in cell] or list(self.cells.values())

    @cached_property
    def is_text(self) -> bool:
        return any(isinstance(cell, str) and number(cell) is None for cell in self.entries)

    @cached_property
    def is_whole(self) -> bool:
        """Whether none of `numbers` has a fraction."""
        return all(cell.is_integer() for cell in self.numbers)

    @cached_property
    def is_share(self) -> bool:
        """Whether the field holds numbers from 0 to 1."""
        return bool(scale_of(self.name, self.numbers, is_named=False))

    @property
    def column(self) -> int:
        """The column's number in a table with no header, and else 0."""
        return int(self.path) if self.path.isdecimal() else 0


def json_values(text: str) -> Iterator[Any]:
    """The outermost values of JSON text, with arrays replaced by their elements.

    Broken lines are skipped, and a document that the sample cuts off is closed.
    """
    decoder, position, closed = json.JSONDecoder(), 0, False
    while (gap := _GAP.match(text, position)) and gap.end() < len(text):
        try:
            value, position = decoder.raw_decode(text, gap.end())
        except ValueError:
            if position == 0 and not closed:
                text, closed = _closed(text), True
                continue
            position = text.find("\n", gap.end()) + 1 or len(text)
            continue
        yield from value if isinstance(value, list) else [value]


def sample_fields(records: list[Any]) -> list[FieldSample]:
    """The fields of the records, in the order of the file.

    An object of nothing but numbers may be a distribution, so it is a field, as each of its members
    is.
    """
    fields: dict[str, FieldSample] = {}
    list_numbers = count(1)

    def visit(cell: Any, path: str, list_path: str, row: RecordPosition, depth: int) -> None:
        if isinstance(cell, str) and cell.startswith(("[", "{")):
            cell = parse_literal(cell)
            depth = _MAX_DEPTH  # A flag cannot name a field inside a text cell.
        if is_vector(cell):
            cell = cell["values"]
        if depth < _MAX_DEPTH and (elements := _elements(cell, at_top=depth < 2)):
            path = join_path(path, BY_NAME) if isinstance(cell, dict) else path
            for group, list_number in zip(elements, list_numbers, strict=False):
                for position, element in enumerate(group[:_MAX_CELLS]):
                    visit(element, path, path, RecordPosition(list_number, position), depth + 1)
            return
        if isinstance(cell, dict) and depth < _MAX_DEPTH:
            for name, inner in cell.items():
                if name:
                    visit(inner, join_path(path, name), list_path, row, depth + 1)
            if not all(number(inner) is not None for inner in cell.values()):
                return
        if path and path != list_path and cell not in (None, "", [], {}):
            sample = fields.setdefault(path, FieldSample(path, list_path))
            if len(sample.cells) < _MAX_CELLS:
                sample.cells[row] = cell

    for position, record in enumerate(records):
        visit(record, "", "", RecordPosition(0, position), 0)
    return list(fields.values())


def scores_in(cell: Any) -> list[Any]:
    """The scores of a vector, a map, or a list of pairs or of label/score objects."""
    if isinstance(cell, dict):
        return list(cell.values())
    return [_score(entry) for entry in cell] if isinstance(cell, list) else []


def _closed(text: str) -> str:
    """Cut-off JSON text up to its last closing bracket, plus the brackets that are then missing."""
    stack, end, missing = [], 0, ""
    for match in _BRACKETS.finditer(text):
        if match[1] in ("[", "{"):
            stack.append("]" if match[1] == "[" else "}")
        elif match[1] and stack:
            stack.pop()
            end, missing = match.end(), "".join(reversed(stack[-_MAX_DEPTH:]))
    return text[:end] + missing


def _score(entry: Any) -> Any:
    if isinstance(entry, dict):
        labels, scores = label_and_score(tuple(entry))
        return entry[scores[0]] if labels and scores else None
    return entry[1] if isinstance(entry, list | tuple) and len(entry) == 2 else entry


def _elements(cell: Any, at_top: bool) -> list[list[Any]]:
    """The lists of objects in a cell: itself, its nested lists, or an object's like values."""
    if isinstance(cell, list):
        return [group for group in _innermost(cell) if any(isinstance(e, dict) for e in group)]
    if not (at_top and isinstance(cell, dict) and len(cell) > 1):
        return []
    groups = [inner if isinstance(inner, list) else [inner] for inner in cell.values()]
    entries = [entry for group in groups for entry in group]
    if not entries or not all(isinstance(entry, dict) for entry in entries):
        return []
    return groups if all(entry.keys() == entries[0].keys() for entry in entries) else []


def _innermost(cell: list[Any]) -> list[list[Any]]:
    """The lists within nested lists that hold no list themselves, in order."""
    inner = [entry for entry in cell if isinstance(entry, list)]
    return [group for each in inner for group in _innermost(each)] or [cell]
