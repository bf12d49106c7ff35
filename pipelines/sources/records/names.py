"""Resolves the column names that a user gives, and works on dotted paths such as `boxes.score`."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import chain
from typing import Any

from ...errors import UsageError

Field = tuple[str, ...]
"""The dotted paths under which one column may be found, best first. Empty for no column."""

MESSAGE_TIME, MESSAGE_KEY = "@timestamp", "@key"
"""The fields in which a record gets its Kafka message's time and key, unless it has its own."""

FILE = "@file"
"""The column that holds the name of a record's file."""

DERIVED, JOINED = "(--derive)", "(--truth-from)"
"""These stand after the name in a field that the input does not hold, and so keep it apart from
the input's own column of that name."""

NO_ELEMENT: Field = ("", "(--frame)")
"""The column that is true in a row which only stands for an empty list of records."""

_MOST_LISTED = 40


class SchemaMismatch(UsageError):
    """The flags do not fit the input's columns, though other flags might."""

    changes: dict[str, Any] | None = None
    """New values for fields of `ReadOptions`, which were tried and do fit."""


class MissingColumn(SchemaMismatch):
    """A column was not found in the sample. It may yet appear further on in the file."""


class MissingList(MissingColumn):
    """The list of `--records` was not found. If other files have it, this one has no records."""


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """A name's key for matching: the same for `Bin Start`, `binStart` and `# bin-start`."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"^#\s|[\s_\ufeff]|(?<=[^\W\d])-(?=[^\W\d])", "", plain)


def matches(field: Field, names: Iterable[str]) -> list[str]:
    """The names that match a path of the field: by the path's rank, and exact spellings first."""
    ranks = {name_key(name): rank for rank, name in reversed(list(enumerate(field)))}
    found = (name for name in names if name_key(name) in ranks)
    return sorted(found, key=lambda name: (ranks[name_key(name)], name not in field, name))


def is_added(field: Field) -> bool:
    """Whether the field is derived or joined, and not read from the input."""
    return field[-1:] in ((DERIVED,), (JOINED,))


def parent(path: str) -> str:
    return path.rpartition(".")[0]


def join_path(*paths: str) -> str:
    """Join paths with dots, leaving out the empty ones."""
    return ".".join(filter(None, paths))


def within(path: str, outer: str) -> bool:
    """Whether the path is `outer` or lies under it. Every path lies under the empty one."""
    return not outer or f"{name_key(path)}.".startswith(f"{name_key(outer)}.")


def outer_paths(path: str) -> list[str]:
    """The path and each path around it, ending with the root.

    >>> outer_paths("a.b")
    ['a.b', 'a', '']
    """
    steps = path.split(".") if path else []
    return [".".join(steps[:depth]) for depth in range(len(steps), -1, -1)]


def listing(names: Sequence[str], comma: str = ", ") -> str:
    """The names joined for a message, with only a count of those past the first 40."""
    shown = comma.join(names[:_MOST_LISTED]) or "(none)"
    return shown + (f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else "")


@dataclass(frozen=True)
class ColumnFinder:
    """Resolves a column's name in the objects at the path `base`, or else in those around them.

    `columns` are the paths seen so far. If it is None, every name is taken on trust. `fixed` says
    that no further column can appear, as in a table with a header. The `derived` columns hide any
    others of the same name.
    """

    columns: Sequence[str] | None
    fixed: bool
    base: str = ""
    derived: tuple[str, ...] = ()

    def seen(self, *fields: Field) -> bool:
        """Whether any of the fields is among the columns."""
        return any(is_added(field) or matches(field, self.columns or ()) for field in fields)

    def paths(self, name: str) -> Field:
        """The paths that the name may stand for, innermost first."""
        return tuple(join_path(scope, name) for scope in outer_paths(self.base))

    def find(self, name: str, flag: str) -> Field:
        """The field for a name given to `flag`. Raises `MissingColumn`, with a hint, if none."""
        paths, columns = self.paths(name), self.columns
        if derived := matches((name,), self.derived):
            return derived[0], DERIVED
        if name_key(name) == FILE and not self.seen(paths):
            return (FILE,)
        if columns is None:
            # An element that lacks a score must not take that of the object around it.
            own = flag in ("prob", "dist", "outcomes")
            return tuple(path for path in paths if not own or within(path, self.base))
        for path in paths:
            found = [column for column in columns if column == path] or matches((path,), columns)
            if self.fixed and len(found) > 1:
                raise UsageError(
                    f"{len(found)} columns go by the name {name!r} (--{flag}); rename one, or "
                    "number the columns with --no-header --skip-lines 1"
                )
            if found:
                return (found[0] if self.fixed else path,)
        columns = [*columns, *(name for name in self.derived if name not in columns)]
        close = difflib.get_close_matches(paths[0], columns[:1000], n=1)
        advice = f"did you mean {close[0]!r}? The" if close else "the"
        if name.partition(".")[0] in (MESSAGE_TIME, MESSAGE_KEY):
            advice = f"only a Kafka message has one of its own, and this is not Kafka; {advice}"
        raise MissingColumn(
            f"no column {name!r} (--{flag}); {advice} columns are: {listing(columns)}"
        )

    def usual(self, names: Sequence[str], flag: str, scopes: Sequence[str]) -> Field:
        """The field that has one of the default `names`, in the first scope that has any."""
        if derived := matches(tuple(names), self.derived):
            return derived[0], DERIVED
        fields = [tuple(join_path(scope, name) for name in names) for scope in scopes]
        field = next(filter(self.seen, fields), tuple(chain.from_iterable(fields)))
        if not self.fixed:
            return field
        found = matches(field, self.columns or ())
        return ColumnFinder(self.columns, True).find(found[0], flag) if found else ()

    def split(self, names: str) -> list[str]:
        """Split a flag's names at commas, except at a comma in a column's own name."""
        parts, found = names.split(","), []
        while parts:
            runs = (n for n in range(len(parts), 1, -1) if self._has(",".join(parts[:n])))
            length = next(runs, 1)
            found.append(",".join(parts[:length]).strip())
            del parts[:length]
        return found

    def rejoin(self, names: list[str]) -> list[str]:
        """The names, unless they are no columns but the pieces of one whose name holds commas."""
        whole = ",".join(names)
        return [whole] if names and self._has(whole) and not all(map(self._has, names)) else names

    def expand(self, pattern: str, taken: set[str]) -> list[str]:
        """The columns, other than those `taken`, that a name with the wildcard `*` stands for."""
        if "*" not in pattern or self._has(pattern):
            return [pattern]
        if self.columns is None:
            raise UsageError(
                f"messages have no header to match {pattern!r} against; list the --outcomes, "
                "or give --dist if one object holds them"
            )
        columns = list(dict.fromkeys([*self.columns, *self.derived]))
        for path in self.paths(pattern):
            if found := [name for name in glob_names(path, columns) if name_key(name) not in taken]:
                return found
        raise MissingColumn(
            f"no column matches {pattern!r} (--outcomes); the columns are: {listing(self.columns)}"
        )

    def _has(self, name: str) -> bool:
        return self.seen(self.paths(name))


def glob_names(pattern: str, columns: Sequence[str]) -> list[str]:
    """The columns that match a pattern with `*`, in any case. A `*` does not reach into an object.

    Unlike a whole name, a pattern minds underscores: `p_*` does not match `path`.
    """
    plain = re.sub(r"[\[?]", r"[\g<0>]", pattern.casefold())
    objects = set(columns).intersection(map(parent, columns)) - {""}
    return [
        name
        for name in columns
        if name
        and fnmatchcase(name.casefold(), plain)
        and name not in objects
        and (parent(name) not in objects or name.count(".") == pattern.count("."))
    ]
