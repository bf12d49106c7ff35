"""From the names that a user gives to the columns that they mean."""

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

_MOST_LISTED = 40


class Misfit(UsageError):
    """The flags do not fit the columns, and others might."""

    changes: dict[str, Any] | None = None
    """New values for fields of `ReadOptions`, which were tried and do fit."""


class MissingColumn(Misfit):
    """Further on in the file, the column may yet turn up."""


class MissingList(MissingColumn):
    """If other files have the list, this one merely has no records."""


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """The same for `Bin Start`, `bin_start`, `binStart` and `# bin-start`."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"^#\s|[\s_\ufeff]|(?<=[^\W\d])-(?=[^\W\d])", "", plain)


def matches(field: Field, names: Iterable[str]) -> list[str]:
    """The names that spell the field, best first."""
    ranks = {fold(name): rank for rank, name in reversed(list(enumerate(field)))}
    found = (name for name in names if fold(name) in ranks)
    return sorted(found, key=lambda name: (ranks[fold(name)], name not in field, name))


def parent(path: str) -> str:
    return path.rpartition(".")[0]


def joined(*paths: str) -> str:
    return ".".join(filter(None, paths))


def within(path: str, outer: str) -> bool:
    """Whether the path is `outer`, or leads on from it."""
    return not outer or f"{fold(path)}.".startswith(f"{fold(outer)}.")


def outwards(path: str) -> list[str]:
    """`a.b`, `a` and the root."""
    steps = path.split(".") if path else []
    return [".".join(steps[:depth]) for depth in range(len(steps), -1, -1)]


def listing(names: Sequence[str], comma: str = ", ") -> str:
    shown = comma.join(names[:_MOST_LISTED]) or "(none)"
    return shown + (f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else "")


@dataclass(frozen=True)
class Finder:
    """Looks for a name in the objects at `base`, and then in each object around them.

    `columns` are the paths seen so far (None: do not check), and `fixed` if no more can come.
    """

    columns: Sequence[str] | None
    fixed: bool
    base: str = ""

    def seen(self, *fields: Field) -> bool:
        return any(matches(field, self.columns or ()) for field in fields)

    def paths(self, name: str) -> Field:
        return tuple(joined(scope, name) for scope in outwards(self.base))

    def find(self, name: str, flag: str) -> Field:
        paths, columns = self.paths(name), self.columns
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
        close = difflib.get_close_matches(paths[0], columns[:1000], n=1)
        advice = f"did you mean {close[0]!r}? The" if close else "the"
        if name.partition(".")[0] in (MESSAGE_TIME, MESSAGE_KEY):
            advice = f"only a Kafka message has one of its own, and this is not Kafka; {advice}"
        raise MissingColumn(
            f"no column {name!r} (--{flag}); {advice} columns are: {listing(columns)}"
        )

    def usual(self, names: Sequence[str], flag: str, scopes: Sequence[str]) -> Field:
        """The column with one of those names, in the first of the scopes that has one."""
        fields = [tuple(joined(scope, name) for name in names) for scope in scopes]
        field = next(filter(self.seen, fields), tuple(chain.from_iterable(fields)))
        if not self.fixed:
            return field
        found = matches(field, self.columns or ())
        return Finder(self.columns, True).find(found[0], flag) if found else ()

    def split(self, names: str) -> list[str]:
        """At commas, except those in a column's own name."""
        parts, found = names.split(","), []
        while parts:
            runs = (n for n in range(len(parts), 1, -1) if self._has(",".join(parts[:n])))
            length = next(runs, 1)
            found.append(",".join(parts[:length]).strip())
            del parts[:length]
        return found

    def expand(self, pattern: str, taken: set[str]) -> list[str]:
        """The columns that a name with `*` stands for. A `*` does not reach into an object."""
        if "*" not in pattern or self._has(pattern):
            return [pattern]
        if self.columns is None:
            raise UsageError(
                f"messages have no header to match {pattern!r} against; list the --outcomes, "
                "or give --dist if one object holds them"
            )
        for path in self.paths(pattern):
            if found := [name for name in like(path, self.columns) if fold(name) not in taken]:
                return found
        raise MissingColumn(
            f"no column matches {pattern!r} (--outcomes); the columns are: {listing(self.columns)}"
        )

    def _has(self, name: str) -> bool:
        return self.seen(self.paths(name))


def like(pattern: str, columns: Sequence[str]) -> list[str]:
    """In any case. Unlike a whole name, a pattern minds underscores: `p_*` is not `path`."""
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
