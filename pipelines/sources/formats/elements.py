"""Implements `--records`: each element of a nested list becomes a record.

An element can also use the fields of the objects around it. An object on the path counts as a list
of one, and a null or a missing field as an empty list.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from itertools import compress, takewhile
from typing import Any

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, Mask, is_list, list_lengths
from ..fields.ragged import nulls_of
from ..fields.text import is_text, pc, plain, to_mask
from ..limits import MAX_ELEMENTS, MAX_SHARED_BYTES, TOO_LONG_TO_SHARE, TOO_MANY_ELEMENTS
from ..records.column_layout import ColumnLayout
from ..records.names import NO_ELEMENT, Field, name_key, within
from ..records.origins import Origin, RecordSource
from ..records.table import Column, RecordTable
from .field_paths import ABSENT, AmbiguousField, coalesce, extract_arrow, extract_python

_as_json = json.JSONEncoder(ensure_ascii=False).encode


class Elements:
    """The elements at a dotted path in some records; with no path, the records themselves.

    The records are Python objects or an Arrow struct array. With Arrow, any method may raise
    `AmbiguousField`, and the caller must then start again with Python objects. The `exact` fields
    are found only under their own spelling. With `keep_empty`, an empty list has one null element,
    which still has the fields of the objects around it.
    """

    def __init__(
        self, records: Column, path: str, exact: Container[Field] = (), keep_empty: bool = False
    ) -> None:
        self._exact, self._keeps_empty = exact, keep_empty
        self._steps = [name_key(step) for step in path.split(".")] if path else []
        # `_levels[d]` holds the objects after d steps of the path, so the last holds the elements.
        # `_owners[d]` holds, for each element, the index of the object around it in `_levels[d]`.
        self._levels = [records]
        self._owners: list[Ints] = []
        self._has_too_many = np.zeros(len(records), bool)
        for step in self._steps:
            descend = _descend_python if isinstance(records, list) else _descend_arrow
            inner, parents = descend(self._levels[-1], step)
            if keep_empty:
                inner, parents = _fill_empty(inner, parents, len(self._levels[-1]))
            if len(parents) > MAX_ELEMENTS:
                rows = self.rows[parents]
                self._has_too_many |= np.bincount(rows, minlength=len(records)) > MAX_ELEMENTS
                kept = ~self._has_too_many[rows]
                inner = [*compress(inner, kept)] if isinstance(inner, list) else inner.filter(kept)
                parents = parents[kept]
            self._levels.append(inner)
            self._owners = [*(owners[parents] for owners in self._owners), parents]
        self._shares_too_much = np.zeros(len(self), bool)

    @classmethod
    def of(cls, records: Column, layout: ColumnLayout, exact: Container[Field] = ()) -> Elements:
        """The elements that are the rows of that layout. An empty frame needs a row too."""
        return cls(records, layout.records, exact, keep_empty=bool(layout.frame))

    def __len__(self) -> int:
        return len(self._levels[-1])

    @property
    def rows(self) -> Ints:
        """For each element, the index of the record that holds it."""
        return self._owners[0] if self._owners else np.arange(len(self))

    def column(self, field: Field) -> Column:
        """A field's value for each element. A missing one is ABSENT, or null in Arrow."""
        # Each path of the field is resolved at the deepest level that it shares with the elements.
        rests: dict[int, list[str]] = defaultdict(list)
        for steps in (path.split(".") for path in field):
            pairs = zip(map(name_key, steps), self._steps, strict=False)
            depth = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
            rests[depth] += [".".join(steps[depth:])] if steps[depth:] else []
        exact = field in self._exact
        return coalesce([self._column_at(at, tuple(rest), exact) for at, rest in rests.items()])

    def _column_at(self, depth: int, field: Field, exact: bool) -> Column:
        """A field of the objects at one depth, repeated for each element inside them."""
        level: Any = self._levels[depth]
        cells = (extract_python if isinstance(level, list) else extract_arrow)(level, field, exact)
        if depth == len(self._steps):
            return cells
        owners, long = self._owners[depth], _too_long(cells)
        self._shares_too_much |= long[owners]
        if isinstance(cells, list):
            cells = [None if over else cell for cell, over in zip(cells, long, strict=True)]
            return [cells[row] for row in owners.tolist()]
        return cells.take(pa.array(owners, mask=long[owners]) if long.any() else owners)

    def table(
        self, outer: RecordTable, layout: ColumnLayout, load: Callable[[str], Any]
    ) -> RecordTable:
        """The table whose rows are the elements, with those that are past a limit rejected.

        `outer` has the source and the indices of the records, but the columns of their elements.
        `load` parses the text of one of those records.
        """
        if not self._steps:
            return outer
        source, owners = outer.source, outer.records[self.rows]
        numbers = np.append(source.numbers, source.numbers[owners])
        elements = len(source.numbers) + np.arange(len(self))
        table = replace(
            outer,
            source=_ElementSource(numbers, source, owners, layout, load),
            records=elements,
            broken=outer.broken
            | dict.fromkeys(outer.records[self._has_too_many].tolist(), TOO_MANY_ELEMENTS)
            | dict.fromkeys(elements[self._shares_too_much].tolist(), TOO_LONG_TO_SHARE),
        )
        if self._keeps_empty:
            table.columns[NO_ELEMENT] = pa.array(nulls_of(self._levels[-1]))
        return table.filter(~self._shares_too_much)


@dataclass(frozen=True)
class _ElementSource:
    """Describes rejects: indices count the records of `outer` first, and then the elements.

    `owners` holds the index in `outer` of each element's record.
    """

    numbers: Ints
    outer: RecordSource
    owners: Ints
    layout: ColumnLayout
    load: Callable[[str], Any]

    def describe(self, records: Ints) -> Iterator[Origin]:
        """Each one's place and text. An element's text is a record that the same flags can read."""
        count = len(self.outer.numbers)
        yield from self.outer.describe(records[records < count])
        elements = records[records >= count] - count
        # An element that is alone in its record, as each is in a JSON document, is shown as that.
        alone = np.bincount(self.owners)[self.owners[elements]] == 1
        whole = iter(self.outer.describe(self.owners[elements[alone]]))
        extracted = self._extracted(elements[~alone])
        yield from (next(whole if is_alone else extracted) for is_alone in alone.tolist())

    def _extracted(self, elements: Ints) -> Iterator[Origin]:
        """Each element as a record of its own, with the wanted fields of the objects around it."""
        path = self.layout.records
        # The records that hold these elements are parsed again, all in one pass.
        owners, owner_of = np.unique(self.owners[elements], return_inverse=True)
        origins = list(self.outer.describe(owners))
        parsed = Elements.of([self.load(origin.text) for origin in origins], self.layout)
        paths = (own for field in self.layout.fields for own in field if not within(own, path))
        columns: list[Any] = [
            (name, parsed.column((name,))) for name in dict.fromkeys([*paths, path])
        ]
        # The elements of `origins[i]` are `bounds[i]:bounds[i + 1]` of `parsed`.
        bounds = parsed.rows.searchsorted(np.arange(len(owners) + 1)).tolist()
        positions = elements - self.owners.searchsorted(self.owners[elements])
        for owner, position in zip(owner_of.tolist(), positions.tolist(), strict=True):
            number, place, text = origins[owner]
            first, stop = bounds[owner : owner + 2]
            if (at := first + position) < stop:  # Otherwise its list has no form in JSON.
                kept = {name: cells[at] for name, cells in columns if cells[at] is not ABSENT}
                text = _as_json(kept).encode(errors="backslashreplace").decode()
                place += f" (element {position + 1})"
            yield Origin(number, place, text)


def _too_long(cells: Column) -> Mask:
    """Which values are too long to be copied to each element of a list."""
    if isinstance(cells, list):
        texts = (cell if type(cell) is str else str(cell) for cell in cells)
        sizes = (len(text.encode(errors="replace")) for text in texts)
        return np.fromiter(sizes, np.int64, len(cells)) > MAX_SHARED_BYTES
    if is_text(cells.type) or pa.types.is_binary(cells.type):
        return to_mask(pc.greater(pc.binary_length(plain(cells)), MAX_SHARED_BYTES))
    if pa.types.is_nested(cells.type):
        raise AmbiguousField  # A nested value is rejected anyway, so speed is no concern.
    return np.zeros(len(cells), bool)


def _fill_empty(inner: Column, parents: Ints, objects: int) -> tuple[Column, Ints]:
    """The elements and their objects' indices, with a null for each object that has none."""
    sizes = np.bincount(parents, minlength=objects)
    if sizes.all():
        return inner, parents
    parents = np.arange(objects).repeat(np.maximum(sizes, 1))
    real = sizes[parents] > 0
    if isinstance(inner, list):
        elements = iter(inner)
        return [next(elements) if is_real else None for is_real in real.tolist()], parents
    return inner.take(pa.array(real.cumsum() - 1, mask=~real)), parents


def _descend_arrow(objects: Any, step: str) -> tuple[Column, Ints]:
    """The elements in the field `step` of some objects, and the index of each one's object."""
    inner = extract_arrow(objects, (step,))
    if pa.types.is_struct(objects.type):
        children = zip((child.name for child in objects.type), objects.flatten(), strict=True)
        if dotted := _dotted(dict(children), step):
            missing = np.logical_and.reduce([nulls_of(column) for column in dotted.values()])
            if inner.null_count < len(inner) or missing.any():
                raise AmbiguousField
            inner = pa.StructArray.from_arrays(list(dotted.values()), list(dotted))
    parents = np.arange(len(inner))
    while is_list(inner.type):
        inner, parents = inner.flatten(), parents.repeat(list_lengths(inner))
    if inner.null_count:
        inner, parents = inner.drop_null(), parents[~nulls_of(inner)]
    return inner, parents


def _descend_python(objects: Any, step: str) -> tuple[Column, Ints]:
    """The same as `_descend_arrow`, for Python objects."""
    inner, parents = [], []
    for row, cell in enumerate(extract_python(objects, (step,))):
        if cell is ABSENT:
            cell = (_dotted(objects[row], step) or None) if type(objects[row]) is dict else None
        waiting = [cell]
        while waiting:
            if type(cell := waiting.pop()) is list:
                waiting += reversed(cell)
            elif cell is not None:
                inner.append(cell)
                parents.append(row)
    return inner, np.array(parents, np.int64)


def _dotted(fields: dict[str, Any], step: str) -> dict[str, Any]:
    """The fields named `step.x`, as one object: `{"a.b": 1}` stands for `{"a": {"b": 1}}`."""
    parts = ((*name.partition("."), cell) for name, cell in fields.items())
    return {rest: cell for head, dot, rest, cell in parts if dot and name_key(head) == step}
