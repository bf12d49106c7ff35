"""Extracts a nested field by its dotted path, from Arrow arrays or from Python objects.

A path through a list gives a list. A field may have several paths, and several names may match one
path; each record takes the first that it has a value for. With `exact`, a name matches only if it
is spelled as in the path.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import is_list, list_lengths
from ..records.names import Field, matches, name_key
from ..records.table import Column

ABSENT: Any = object()
"""Stands for a field that a record lacks. None stands for a field that is null."""


class AmbiguousField(Exception):
    """Arrow's columns cannot settle which field each record has; use Python objects instead."""


def spelled_alike(fields: Iterable[Field]) -> set[Field]:
    """Those fields, such as `a` and `A`, that match another's name. Each must be read `exact`."""
    keys = {field: name_key(field[0]) for field in fields}
    counts = Counter(keys.values())
    return {field for field, key in keys.items() if counts[key] > 1}


def routes(field: Field, names: Iterable[str], exact: bool = False) -> Iterator[tuple[str, Field]]:
    """The names that lead to a field, best first, each with the path that remains below it."""
    names, key = list(names), str if exact else name_key
    for name in matches(field, names):
        if not exact or name in field:
            yield name, ()
    for path in field:
        for dot in reversed([at for at, letter in enumerate(path) if letter == "."]):
            head = key(path[:dot])
            yield from ((name, (path[dot + 1 :],)) for name in sorted(names) if key(name) == head)


def extract_arrow(array: pa.Array, field: Field, exact: bool = False) -> pa.Array:
    """A field's value in each row of an Arrow array, or null where the row lacks it."""
    if not field:
        return array
    if is_list(array.type):
        offsets = np.append(0, list_lengths(array).cumsum())
        inner = extract_arrow(array.flatten(), field, exact)
        return pa.LargeListArray.from_arrays(offsets, inner, mask=array.is_null())
    children = {}
    if pa.types.is_struct(array.type):
        children = dict(zip((child.name for child in array.type), array.flatten(), strict=True))
    found = routes(field, children, exact)
    candidates = [extract_arrow(children[name], rest, exact) for name, rest in found]
    return _coalesce_arrow([*candidates, pa.nulls(len(array), pa.string())])


def extract_python(values: list[Any], field: Field, exact: bool = False) -> list[Any]:
    """A field's value in each object, or ABSENT where it lacks it. A field of a null is null."""
    if not field:
        return values
    kinds = set(map(type, values))
    objects = values if kinds == {dict} else [v if type(v) is dict else {} for v in values]
    found = [None if value is None else ABSENT for value in values]
    for name, rest in routes(field, set().union(*objects), exact):
        cells = extract_python([value.get(name, ABSENT) for value in objects], rest, exact)
        found = _coalesce_python(found, cells)
    if list in kinds:  # The elements of all the lists are searched at once, and then dealt back.
        rows = [row for row, value in enumerate(values) if type(value) is list]
        inner = iter(extract_python([cell for row in rows for cell in values[row]], field, exact))
        for row in rows:
            cells = [next(inner) for _ in values[row]]
            found[row] = [None if cell is ABSENT else cell for cell in cells]
    return found


def coalesce(columns: list[Any]) -> Column:
    """For each row, the first value among the columns that is neither missing nor null."""
    in_python = isinstance(columns[0], list)
    return reduce(_coalesce_python, columns) if in_python else _coalesce_arrow(columns)


def _coalesce_python(cells: list[Any], others: list[Any]) -> list[Any]:
    return [
        new if old is ABSENT or (old is None and new is not ABSENT) else old
        for old, new in zip(cells, others, strict=True)
    ]


def _coalesce_arrow(columns: list[pa.Array]) -> pa.Array:
    """The first column with a value. Raises `AmbiguousField` if others could fill its nulls."""
    filled = [column for column in columns if column.null_count < len(column)]
    if len(filled) > 1 and filled[0].null_count:
        raise AmbiguousField
    return filled[0] if filled else columns[-1]
