"""Infers the Arrow type of parsed JSON, and lists the paths of its fields.

Arrow's own inference is not used: it turns text into timestamps, and gives every key of a map a
column however many there are.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import chain
from typing import Any

import pyarrow as pa

from .....sketches.kernels.arrays import is_list

_MAX_FIELDS = 2000
_MAX_FIELDS_IN_LIST = 64
_MAX_DEPTH = 20
_SCALARS = {str: pa.string(), bool: pa.bool_(), int: pa.int64(), float: pa.float64()}


class _Unfit(Exception):
    """The values share no Arrow type within the limits on depth and fields."""


def infer_schema(records: list[dict[str, Any]], known: pa.DataType | None) -> pa.DataType | None:
    """A struct type that fits the records, or None. If it can be, it is an extension of `known`."""
    if not records:
        return known
    for base in (known, None) if known is not None else (None,):
        try:
            return _fit(records, base, 0, _MAX_FIELDS)
        except (_Unfit, UnicodeEncodeError):
            continue
    return None


def without_null_types(kind: pa.DataType) -> pa.DataType:
    """The type with text wherever only nulls were seen, since Arrow mishandles lists of nulls."""
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, without_null_types(field.type)) for field in kind])
    if pa.types.is_list(kind):
        return pa.list_(without_null_types(kind.value_type))
    return pa.string() if pa.types.is_null(kind) else kind


def paths(kind: pa.DataType, prefix: str = "") -> list[str]:
    """The dotted path of every field of an Arrow type, through structs and lists."""
    while is_list(kind):
        kind = kind.value_type
    if not pa.types.is_struct(kind):
        return []
    named = ((prefix + field.name, field.type) for field in kind)
    return [path for name, inner in named for path in (name, *paths(inner, f"{name}."))]


def paths_in(values: list[Any], prefix: str = "", depth: int = 0) -> list[str]:
    """The dotted path of every field in parsed JSON values, which need not fit one type."""
    kinds = set(map(type, values))
    if depth > _MAX_DEPTH or kinds.isdisjoint((list, dict)):
        return []
    inner = [cell for value in values if isinstance(value, list) for cell in value]
    found = paths_in(inner, prefix, depth + 1)
    objects = [value for value in values if isinstance(value, dict)]
    if prefix and len(set().union(*objects)) > _MAX_FIELDS:
        return found  # These are the labels of a map.
    for name, cells in _by_field(objects).items():
        found += [prefix + name, *paths_in(cells, f"{prefix}{name}.", depth + 1)]
    return list(dict.fromkeys(found))


def _by_field(objects: list[dict[str, Any]]) -> dict[str, list[Any]]:
    fields = defaultdict(list)
    for name, value in chain.from_iterable(map(dict.items, objects)):
        fields[name].append(value)
    return fields


def _fit(values: list[Any], known: pa.DataType | None, depth: int, max_fields: int) -> pa.DataType:
    """The type that extends `known` to fit the values. Raises `_Unfit` if there is none."""
    known = None if known is None or pa.types.is_null(known) else known
    kinds = set(map(type, values)) - {type(None)}
    if not kinds:
        return pa.null() if known is None else known
    if depth > _MAX_DEPTH:
        raise _Unfit
    if kinds == {list} and (known is None or pa.types.is_list(known)):
        cells = list(chain.from_iterable(filter(None, values)))
        inner = None if known is None else known.value_type
        return pa.list_(_fit(cells, inner, depth + 1, _MAX_FIELDS_IN_LIST))
    if kinds == {dict} and (known is None or pa.types.is_struct(known)):
        types = {} if known is None else {field.name: field.type for field in known}
        fields = _by_field(list(filter(None, values)))
        if len(types.keys() | fields.keys()) > max_fields:
            raise _Unfit
        for name, cells in fields.items():
            types[name] = _fit(cells, types.get(name), depth + 1, max_fields)
        return pa.struct(types)
    found = {_SCALARS.get(kind) for kind in kinds} | (set() if known is None else {known})
    if kinds == {int} and max(map(abs, filter(None, values)), default=0) >= 2**63:
        found.add(pa.float64())
    if found == {pa.int64(), pa.float64()}:
        return pa.float64()
    if len(found) > 1 or None in found:
        raise _Unfit
    return found.pop()
