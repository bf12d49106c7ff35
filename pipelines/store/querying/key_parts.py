"""`--by` and `--where`: grouping and filtering stored keys by the columns that they were made of.

A key of several columns is stored as one line of CSV, in which a null part is empty.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from functools import lru_cache

import pyarrow as pa

from ...errors import UsageError
from ...sources.items.filters import spellings_of
from ...sources.records.names import matches
from ...text import counted

_NEEDS_QUOTES = re.compile('[,"]')
# The `csv` module would not do: it ends a row at a line break, which keys hold without quotes.
_CELL = re.compile(r'(?:"((?:[^"]|"")*)"|([^,]*)),')
_POSITION = re.compile("[1-9][0-9]{0,2}")


class Excluded(Enum):
    """Stands for the row of a key that `--where` leaves out, since None is the null key."""

    KEY = 0


class KeyParts:
    """One query's `by` and `where`, resolved against the names that a store has recorded.

    `namings` is the catalog's `key_columns`. `has_part` tells whether any stored key reaches a
    position, counted from 0. It is asked only where the names are unknown.
    """

    def __init__(
        self,
        by: Sequence[str],
        where: Sequence[tuple[str, str]],
        namings: Sequence[Sequence[str]],
        has_part: Callable[[int], bool],
    ) -> None:
        self._namings, self._has_part = namings, has_part
        self._names = namings[0] if len(namings) == 1 else ()
        self.by = [self._position("--by", column) for column in by]
        if len(set(self.by)) < len(self.by):
            raise UsageError(f"--by {','.join(by)} names one part of the key twice")
        self._wanted: dict[int, set[str]] = {}
        for column, cell in where:
            position = self._position("--where", column)
            self._wanted.setdefault(position, set()).update(spellings_of(cell))
        self._width = 1 + max([*self.by, *self._wanted], default=0)
        self._misfits: set[str] = set()
        self.row_key = lru_cache(maxsize=1 << 17)(self._row_key)
        """The key of the row that a stored key goes into."""

    def _row_key(self, key: str | None) -> str | Excluded | None:
        parts = self._parts(key)
        for position, cells in self._wanted.items():
            if parts[position] not in cells:
                return Excluded.KEY
        if len(self.by) == 1:
            return parts[self.by[0]] or None
        return ",".join(_quoted(parts[position]) for position in self.by) if self.by else key

    def columns(self, row_keys: pa.Array, taken: Iterable[str]) -> dict[str, pa.Array]:
        """Each part of `by` as a column. A name that is `taken`, or is a position, gains `key_`."""
        columns, taken = {}, set(taken)
        coded = row_keys.dictionary_encode()
        keys = coded.dictionary.to_pylist() if self.by else []
        parts = [_split(key) if len(self.by) > 1 else [key] for key in keys]
        for place, position in enumerate(self.by):
            name = self._names[position] if self._names else f"key_{position + 1}"
            while name in taken or name in columns or name.startswith("_"):
                name = f"key_{name}"
            cells = pa.array([one[place] or None for one in parts], pa.string())
            columns[name] = cells.take(coded.indices)
        return columns

    def note(self) -> str | None:
        """A note on the keys seen so far that do not have the expected parts."""
        if not self._misfits:
            return None
        expected = f"--key {','.join(self._names)}" if self._names else f"part {self._width}"
        return (
            f"{counted(len(self._misfits), 'key does', 'keys do')} not fit {expected}, such as "
            f"{min(self._misfits)!r}; the parts of such a key count as null"
        )

    def _parts(self, key: str | None) -> Sequence[str]:
        """The parts of a stored key, with "" for a null one."""
        if key is not None:
            parts = [key] if len(self._names) == 1 else _split(key)
            if len(parts) == len(self._names) if self._names else len(parts) >= self._width:
                return parts
            self._misfits.add(key)
        return [""] * self._width

    def _position(self, flag: str, column: str) -> int:
        """The position, from 0, of a column that is given by its name or as a number from 1."""
        if found := matches((column,), self._names):
            return self._names.index(found[0])
        if _POSITION.fullmatch(column):
            position = int(column) - 1
            if position < len(self._names) if self._names else self._has_part(position):
                return position
            raise UsageError(f"{flag} {column}: the store's keys have fewer than {column} parts")
        flags = " and ".join(f"--key {','.join(names)}" for names in self._namings)
        if self._names:
            raise UsageError(f"{flag}: the key has no column {column!r}; the job ran with {flags}")
        why = f"its jobs ran with {flags}" if flags else "no job has recorded a --key in it"
        raise UsageError(
            f"{flag}: the store cannot tell which part of the key is {column!r}, as {why}; "
            f"give a position, as in {flag} {'1' if flag == '--by' else '1=VALUE'}"
        )


def _split(key: str) -> list[str]:
    if '"' not in key:
        return key.split(",")
    return [quoted.replace('""', '"') or plain for quoted, plain in _CELL.findall(f"{key},")]


def _quoted(part: str) -> str:
    return '"{}"'.format(part.replace('"', '""')) if _NEEDS_QUOTES.search(part) else part
