"""Which column plays which part."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from ...errors import UsageError
from ..options import ReadOptions

Field = tuple[str, ...]
"""The names that one column may go by, best first. Empty for a part that no column plays."""

_USUAL = {
    "time": ("time", "timestamp"),
    "key": ("key",),
    "value": ("value", "values"),
    "prob": ("prob", "probs", "probability", "probabilities"),
    "dist": ("dist", "distribution"),
}
_LIKE_PROBABILITY = re.compile(
    r"confiden|score|probab|likelihood|certainty|softmax|posterior|chance"
    r"|(^|[\W_])(p|pr|conf|confs|prob|probs|proba|probas)(\d*$|[\W_])|^dist(ribution)?$"
)
_LISTED = 40


class MissingColumn(UsageError):
    """Further on in the file, the column may yet turn up."""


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


@dataclass(frozen=True)
class Layout:
    """`has_value` and `has_prob` say that a record without one lacks something.

    Otherwise such a record has the value 1, or is certain.
    """

    time: tuple[Field, ...]
    key: tuple[Field, ...]
    item: tuple[Field, ...]
    value: Field
    prob: Field
    dist: Field
    outcomes: tuple[tuple[Field, str], ...]
    where: tuple[tuple[Field, str], ...]
    has_value: bool
    has_prob: bool

    @classmethod
    def choose(
        cls, options: ReadOptions, columns: Sequence[str] | None, need_time: bool, fixed: bool
    ) -> Layout:
        """`columns` are those seen so far (None: do not check), and `fixed` if no more can come."""
        named = _named(options)
        taken = {fold(name) for flag, name in named if flag != "where"}

        def given(flag: str) -> tuple[Field, ...]:
            return tuple(_find(name, flag, columns, fixed) for f, name in named if f == flag)

        def usual(part: str, wanted: bool = True) -> tuple[Field, ...]:
            field = tuple(name for name in _USUAL[part] if wanted and name not in taken)
            if fixed and (found := matches(field, columns or ())):
                return (_find(found[0], part, columns, fixed),)
            return (field,) if field and not fixed else ()

        def seen(*fields: Field) -> bool:
            return any(matches(field, columns or ()) for field in fields)

        paired = not (options.dist or options.outcomes)
        guess_dist = paired and not (options.value or options.prob or options.certain)
        (value,) = given("value") or usual("value", paired) or [()]
        (prob,) = given("prob") or usual("prob", paired and not options.certain) or [()]
        (dist,) = given("dist") or usual("dist", guess_dist) or [()]
        layout = cls(
            time=(given("time") or usual("time")) if need_time else (),
            key=given("key") or usual("key"),
            item=given("item"),
            value=value,
            prob=prob,
            dist=dist,
            outcomes=tuple(zip(given("outcomes"), (v for _, v in options.outcomes), strict=True)),
            where=tuple(zip(given("where"), (v for _, v in options.where), strict=True)),
            has_value=bool(options.value) or seen(value),
            has_prob=bool(options.prob) or not paired or seen(prob, dist),
        )
        if columns is not None:
            given("time")  # A mistyped name is an error even where no time is needed.
            if not (layout.has_value or layout.has_prob):
                raise _lacking(
                    "value or probability", "--value, --prob, --dist or --outcomes", columns
                )
            if need_time and not seen(*layout.time):
                raise _lacking("time", "--time", columns)
        return layout

    @property
    def fields(self) -> list[Field]:
        pairs = (field for field, _ in self.outcomes + self.where)
        every = (*self.time, *self.key, *self.item, self.value, self.prob, self.dist, *pairs)
        return list(dict.fromkeys(filter(None, every)))

    def describe(self, columns: Sequence[str]) -> str:
        parts = {
            "time": self.time,
            "key": self.key,
            "item": self.item,
            "value": [self.value],
            "prob": [self.prob],
            "dist": [self.dist],
            "outcomes": [field for field, _ in self.outcomes],
        }
        used = []
        for flag, fields in parts.items():
            found = [name for field in fields for name in matches(field, columns)[: len(field)]]
            if found:
                used.append(f"{flag}={_listing(found, ',')}")
        line = f"columns used: {' '.join(used)}"
        if not self.has_prob:
            return f"{line}; no probability column (--prob), so every value is certain"
        if not self.has_value and matches(self.prob, columns):
            return f"{line}; no value column (--value), so every value is 1"
        return line

    def passed_over(self, columns: Iterable[str]) -> list[str]:
        """Warnings for rows that count as certain beside a column that says otherwise."""
        used = {fold(name) for field in self.fields for name in field}
        return [
            f"warning: rows count as certain although there is a column {name!r}; "
            f"give --prob {name} to use it, or --certain to ignore it"
            for name in columns
            if fold(name) not in used and _LIKE_PROBABILITY.search(name.lower())
        ][:3]


def wanted_names(options: ReadOptions) -> set[str]:
    """What marks a row as the header, folded."""
    usual = (name for field in _USUAL.values() for name in field)
    return {*usual, *(fold(name) for _, name in _named(options))}


def _named(options: ReadOptions) -> list[tuple[str, str]]:
    """Every column that a flag names, after the flag."""
    return [
        *((flag, name) for flag in ("time", "key", "item") for name in getattr(options, flag)),
        *((flag, name) for flag in ("value", "prob", "dist") if (name := getattr(options, flag))),
        *((flag, name) for flag in ("outcomes", "where") for name, _ in getattr(options, flag)),
    ]


def _find(name: str, flag: str, columns: Sequence[str] | None, fixed: bool) -> Field:
    if columns is None:
        return (name,)
    found = [column for column in columns if column == name] or matches((name,), columns)
    if not found:
        close = difflib.get_close_matches(name, columns[:1000], n=1)
        advice = f"did you mean {close[0]!r}? The" if close else "the"
        raise MissingColumn(
            f"no column {name!r} (--{flag}); {advice} columns are: {_listing(columns)}"
        )
    if fixed and len(found) > 1:
        raise UsageError(
            f"{len(found)} columns go by the name {name!r} (--{flag}); rename one, or number "
            "the columns with --no-header --skip-lines 1"
        )
    return (found[0] if fixed else name,)


def _lacking(part: str, flags: str, columns: Sequence[str]) -> MissingColumn:
    return MissingColumn(
        f"found no {part} column; name one with {flags}. The columns are: {_listing(columns)}"
    )


def _listing(names: Sequence[str], comma: str = ", ") -> str:
    shown = comma.join(name[:60] for name in names[:_LISTED]) or "(none)"
    return shown + (f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else "")
