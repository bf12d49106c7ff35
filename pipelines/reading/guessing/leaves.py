"""A sample of records, taken apart into the plain fields that it holds."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ..cells.distributions import label_and_score
from ..cells.literals import parse_literal
from ..cells.vectors import is_vector
from ..records.form import BY_NAME
from ..records.names import joined
from .evidence import number, scale_of

_MOST_CELLS = 5000
_DEEPEST = 20
_BRACKETS = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?|([\[\]{}])')
_GAP = re.compile(r"[\s,\x1e\ufeff]*+")


class Spot(NamedTuple):
    """Which list an element is in, and its position there. A record is in list 0."""

    list: int
    position: int


@dataclass(eq=False)
class Leaf:
    """`home` is the path of the innermost list of objects around the field."""

    path: str
    home: str
    cells: dict[Spot, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """As seen from an element of `home`."""
        return self.path[len(self.home) :].removeprefix("." if self.home else "")

    @cached_property
    def numbers(self) -> list[float]:
        """Empty unless nearly every cell is one."""
        found = [cell for cell in map(number, self.cells.values()) if cell is not None]
        return found if len(found) >= 0.8 * len(self.cells) else []

    @cached_property
    def lists(self) -> list[list[Any]]:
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
    """The outermost values, or the elements of those that are arrays. The last may be cut off."""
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


def leaves_of(records: list[Any]) -> list[Leaf]:
    """In the order of the file. An object of nothing but numbers is a leaf as well as a branch."""
    leaves: dict[str, Leaf] = {}
    lists = 0

    def visit(cell: Any, path: str, home: str, spot: Spot, depth: int) -> None:
        nonlocal lists
        if isinstance(cell, str) and cell.startswith(("[", "{")):
            cell = parse_literal(cell)
            depth = _DEEPEST  # No path leads into text.
        if is_vector(cell):
            cell = cell["values"]
        if depth < _DEEPEST and (elements := _elements(cell, at_top=depth < 2)):
            path = joined(path, BY_NAME) if isinstance(cell, dict) else path
            for group in elements:
                mine = lists = lists + 1
                for position, element in enumerate(group[:_MOST_CELLS]):
                    visit(element, path, path, Spot(mine, position), depth + 1)
            return
        if isinstance(cell, dict) and depth < _DEEPEST:
            for name, inner in cell.items():
                if name:
                    visit(inner, joined(path, name), home, spot, depth + 1)
            if not all(number(inner) is not None for inner in cell.values()):
                return
        if path and path != home and cell not in (None, "", [], {}):
            leaf = leaves.setdefault(path, Leaf(path, home))
            if len(leaf.cells) < _MOST_CELLS:
                leaf.cells[spot] = cell

    for position, record in enumerate(records):
        visit(record, "", "", Spot(0, position), 0)
    return list(leaves.values())


def scores_in(cell: Any) -> list[Any]:
    """Of a vector, a map, or a list of pairs or of label/score objects."""
    if isinstance(cell, dict):
        return list(cell.values())
    return [_score(entry) for entry in cell] if isinstance(cell, list) else []


def _closed(text: str) -> str:
    """Up to the last closing bracket, with those added that are then missing."""
    stack, end, missing = [], 0, ""
    for match in _BRACKETS.finditer(text):
        if match[1] in ("[", "{"):
            stack.append("]" if match[1] == "[" else "}")
        elif match[1] and stack:
            stack.pop()
            end, missing = match.end(), "".join(reversed(stack[-_DEEPEST:]))
    return text[:end] + missing


def _score(entry: Any) -> Any:
    if isinstance(entry, dict):
        labels, scores = label_and_score(tuple(entry))
        return entry[scores[0]] if labels and scores else None
    return entry[1] if isinstance(entry, list | tuple) and len(entry) == 2 else entry


def _elements(cell: Any, at_top: bool) -> list[list[Any]]:
    """The lists of objects that a cell is: one, several nested, or an object keyed by name."""
    if isinstance(cell, list):
        return [group for group in _innermost(cell) if any(isinstance(e, dict) for e in group)]
    if not (at_top and isinstance(cell, dict) and len(cell) > 1):
        return []
    groups = [inner if isinstance(inner, list) else [inner] for inner in cell.values()]
    entries = [entry for group in groups for entry in group]
    if not entries or not all(isinstance(entry, dict) for entry in entries):
        return []
    return groups if all(entry.keys() == entries[0].keys() for entry in entries) else []


def _innermost(cell: list[Any]) -> Iterator[list[Any]]:
    waiting = [cell]
    while waiting:
        group = waiting.pop()
        inner = [entry for entry in group if isinstance(entry, list)]
        waiting += reversed(inner)
        if not inner:
            yield group
