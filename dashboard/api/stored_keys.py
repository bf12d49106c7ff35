"""The keys that a store holds: their parts, and the keys that a request's `where` selects."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import pyarrow as pa

from ...pipelines.errors import UsageError
from ...pipelines.store.querying.key_parts import Excluded
from ...pipelines.store.querying.planner import MAX_KEYS
from ...pipelines.store.querying.snapshot import StoreSnapshot
from .changes import StoreVersion
from .params import BadRequest, Json, Params

_MAX_CHOICES = 200


class StoredKeys:
    """Every key of one store, listed again after each write. It is thread-safe."""

    def __init__(self) -> None:
        self._listed = StoreVersion(), frozenset[str | None]()

    def narrowed(self, snapshot: StoreSnapshot, params: Params) -> Params:
        """The parameters with `keys` cut down to those that match `where`. Raises `BadRequest`."""
        if not params.where or not snapshot.settings:
            return params
        with as_bad_request():
            parts = snapshot.key_parts((), params.where)
        candidates = params.keys or self._all(snapshot)
        keys = frozenset(key for key in candidates if parts.row_key(key) is not Excluded.KEY)
        if keys == candidates:
            return params
        if len(keys) > MAX_KEYS:
            raise BadRequest(
                f"the filter matches {len(keys):,} keys, and a page can merge {MAX_KEYS:,}; "
                "filter by another part too, or use `probstream query --where`"
            )
        return replace(params, keys=keys, split=params.split and bool(keys))

    def parts(self, snapshot: StoreSnapshot) -> list[Json]:
        """Each named column of the key, with the first of its values in order."""
        names, found = key_names(snapshot), []
        keys = self._all(snapshot) if names else ()
        for name in names:
            groups = set(map(snapshot.key_parts([name], ()).row_key, keys))
            values = sorted(group or "" for group in groups if group is not Excluded.KEY)
            more = len(values) > _MAX_CHOICES
            found.append({"name": name, "values": values[:_MAX_CHOICES], "more": more})
        return found

    def _all(self, snapshot: StoreSnapshot) -> frozenset[str | None]:
        seen, keys = self._listed
        if seen != (now := StoreVersion.of(snapshot)):
            keys = frozenset(snapshot.all_keys())
            self._listed = now, keys
        return keys


def key_names(snapshot: StoreSnapshot) -> list[str]:
    """The names of the key's columns, or none if the store's jobs do not agree on them."""
    return list(snapshot.key_columns[0]) if len(snapshot.key_columns) == 1 else []


def conditions_of(
    snapshot: StoreSnapshot, by: Sequence[str], groups: Iterable[str | None]
) -> list[list[str]]:
    """For each key of a row of `by`, the values of `where` that select its stored keys."""
    columns = snapshot.key_parts(by, ()).columns(pa.array(groups, pa.string()), ())
    return [
        [f"{name}={part or ''}" for name, part in zip(by, parts, strict=True)]
        for parts in zip(*(column.to_pylist() for column in columns.values()), strict=True)
    ]


@contextmanager
def as_bad_request() -> Iterator[None]:
    """Turn a query's refusal of its arguments into the API's."""
    try:
        yield
    except UsageError as error:
        raise BadRequest(str(error)) from None
