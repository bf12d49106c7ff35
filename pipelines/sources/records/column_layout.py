"""Decides which column of an input is the time, the key, the value, the score and so on."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from ...expressions.parsing import Expression
from ...job.read_options import ReadOptions
from ...text import counted
from .names import (
    FILE,
    JOINED,
    ColumnFinder,
    Field,
    MissingColumn,
    MissingList,
    SchemaMismatch,
    is_added,
    listing,
    matches,
    name_key,
    outer_paths,
    parent,
    within,
)

USUAL = {
    "time": ("time", "timestamp"),
    "key": ("key",),
    "value": ("value", "values"),
    "prob": ("prob", "probs", "probability", "probabilities"),
    "dist": ("dist", "distribution"),
}
LIKE_PROBABILITY = re.compile(
    r"confiden|score|probab|likelihood|certainty|softmax|posterior|chance|logit|logprob"
    r"|(^|[\W_])(p|pr|conf|confs|prob|probs|proba|probas)(\d*$|[\W_])|^dist(ribution)?$"
)
_LIKE_TRACK_ID = re.compile(r"(^|\.)track(er|ing|let)?id$")


class SqlStep(NamedTuple):
    """An expression, the field of each column that it names, and the field that it makes.

    A filter makes none.
    """

    expression: Expression
    inputs: dict[str, Field]
    field: Field


@dataclass(frozen=True)
class ColumnLayout:
    """The columns of each role. A role is named for its flag, and is empty if no column has it.

    `value` and `prob` are the first pair of such columns, and `others` the further pairs of a
    top-k. `outcomes` pairs each column with its value, and `where` with the wanted text. If
    `records` is not empty, the rows are the elements of the list at that path. `steps` are the
    expressions of `--derive` and then of `--filter`.

    `has_value` and `has_prob` say that the input has such a column, so that a record without one is
    incomplete. Otherwise that record has the value 1, or is certain.
    """

    time: tuple[Field, ...]
    key: tuple[Field, ...]
    item: tuple[Field, ...]
    entity: tuple[Field, ...]
    frame: tuple[Field, ...]
    id: Field
    value: Field
    prob: Field
    others: tuple[tuple[Field, Field], ...]
    dist: Field
    outcomes: tuple[tuple[Field, str], ...]
    where: tuple[tuple[Field, str], ...]
    truth: Field
    occurred: tuple[Field, ...]
    has_value: bool
    has_prob: bool
    records: str
    steps: tuple[SqlStep, ...] = ()

    @classmethod
    def choose(cls, options: ReadOptions, finder: ColumnFinder, need_time: bool) -> ColumnLayout:
        """Give each role its columns: those that the flags name, or else those of a usual name.

        Names are looked for under `--records`, unless the finder has a base of its own. Raises
        `SchemaMismatch` if the flags do not fit the columns.
        """
        records = _given_records(options, finder)
        finder = replace(finder, base=finder.base or records)
        steps = []
        for name, expression in options.expressions:
            inputs = {c: _find_input(expression, c, finder) for c in expression.columns}
            if name:
                earlier = (one for one in finder.derived if name_key(one) != name_key(name))
                finder = replace(finder, derived=(*earlier, name))
            steps.append(SqlStep(expression, inputs, finder.find(name, "derive") if name else ()))
        layout = replace(_RoleSearch(options, finder, records).layout(need_time), steps=(*steps,))
        # A wildcard matches only the columns that have no other role, so outcomes come last.
        layout = replace(layout, outcomes=_outcomes(options, finder, layout.used_names))
        _require_columns(layout, options, finder, need_time)
        return replace(layout, records=_implied_records(layout, options, finder) or records)

    @property
    def pairs(self) -> list[tuple[Field, Field]]:
        """Every column of values, with its column of probabilities."""
        return [(self.value, self.prob), *self.others]

    @property
    def scores(self) -> list[Field]:
        """The columns that hold nothing but probabilities."""
        return list(filter(None, [*self.roles["prob"], *self.roles["outcomes"]]))

    @property
    def optional(self) -> list[Field]:
        """The columns in which a null means something else than no field."""
        return [*(field for pair in self.pairs for field in pair), self.dist]

    @property
    def roles(self) -> dict[str, Sequence[Field]]:
        """The fields of each role, under the name of its flag."""
        return {
            "time": self.time,
            "key": self.key,
            "item": self.item,
            "entity": self.entity,
            "frame": self.frame,
            "id": [self.id],
            "value": [value for value, _ in self.pairs],
            "prob": [prob for _, prob in self.pairs],
            "dist": [self.dist],
            "outcomes": [field for field, _ in self.outcomes],
            "where": [field for field, _ in self.where],
            "truth": [self.truth],
            "occurred": self.occurred,
        }

    @cached_property
    def fields(self) -> list[Field]:
        """Every field that must be read from the input, once each."""
        named = chain(*self.roles.values(), *(step.inputs.values() for step in self.steps))
        return list(dict.fromkeys(field for field in named if field and not is_added(field)))

    @property
    def used_names(self) -> set[str]:
        """The normalized paths of the fields that have a role."""
        return {name_key(path) for field in chain(*self.roles.values()) for path in field}

    def describe(self, columns: Sequence[str]) -> str:
        """The line that tells the user which of the columns were used, and for what."""
        used = []
        for flag, fields in self.roles.items():
            found = [name for field in fields for name in _names_of(field, columns)]
            if found and flag != "where":
                used.append(f"{flag}={listing(found, ',')}")
        line = f"columns used: {' '.join(used)}"
        if not self.has_prob:
            return f"{line}; no probability column (--prob), so every value is certain"
        if not self.has_value and _names_of(self.prob, columns):
            return (
                f"{line}; no value column (--value), so every value is 1, "
                "or its position in a vector (--classes)"
            )
        return line

    def score_warnings(self, columns: Iterable[str]) -> list[str]:
        """Warnings about unused columns that look like probabilities, if rows count as certain."""
        used = self.used_names
        return [
            f"warning: rows count as certain although there is a column {name!r}; "
            f"give --prob {name} to use it, or --certain to ignore it"
            for name in columns
            if name_key(name) not in used and LIKE_PROBABILITY.search(name.lower())
        ][:3]

    def default_warnings(self, columns: Sequence[str]) -> list[str]:
        """A warning for each column that SQL reads with a default, and that has not been seen."""
        return [
            f"warning: found no column {name!r} ({step.expression.label}), so the default holds "
            f"wherever it is missing; the columns are: {listing(columns)}"
            for step in self.steps
            for name, field in step.inputs.items()
            if not _names_of(field, columns)
        ]

    def track_notes(self, columns: Iterable[str]) -> list[str]:
        """A note if sightings are counted beside a column that looks like the id of a track."""
        name = next((name for name in columns if _LIKE_TRACK_ID.search(name_key(name))), None)
        if name is None or self.entity or self.frame or any(matches(f, [name]) for f in self.key):
            return []
        cause = f"{name!r} looks like the id of a track, but each sighting counts on its own"
        if [field for field in self.item if matches(field, [name])] == list(self.item) != []:
            cause = "--item takes neighbouring rows for the alternatives of one item, not sightings"
        return [f"{cause}; to count each thing once, give --entity {name}"]


@dataclass(frozen=True)
class _RoleSearch:
    """Finds the columns of every role but `--outcomes`. `records` is the path of `--records`."""

    options: ReadOptions
    finder: ColumnFinder
    records: str

    def layout(self, need_time: bool) -> ColumnLayout:
        options, finder = self.options, self.finder
        (value, prob), *others = _pairs(options, finder)
        (dist,) = self._given("dist") or [()]
        if paired := not (options.dist or options.outcomes):
            value = value or self._usual("value")
            prob = prob or (() if options.certain else self._usual("prob"))
            dist = () if options.value or options.prob or options.certain else self._usual("dist")
        return ColumnLayout(
            time=self._given_or_usual("time") if need_time else (),
            key=self._given_or_usual("key"),
            item=self._given("item"),
            entity=self._given("entity"),
            frame=self._given("frame"),
            id=next(iter(self._given("id")), ()),
            value=value,
            prob=prob,
            others=tuple(others),
            dist=dist,
            outcomes=(),
            where=tuple(zip(self._given("where"), (v for _, v in options.where), strict=True)),
            truth=next(iter(self._given("truth")), ()),
            occurred=self._given("occurred"),
            has_value=bool(options.value) or finder.seen(value),
            has_prob=bool(options.prob) or not paired or finder.seen(prob, dist),
            records=self.records,
        )

    def _given(self, role: str) -> tuple[Field, ...]:
        """The fields that the role's flag names."""
        if role in ("truth", "occurred") and self.options.truth_from:
            return tuple((name, JOINED) for name in _names_in(getattr(self.options, role)))
        names = [name for flag, name in named_columns(self.options) if flag == role]
        if role != "where":
            names = self.finder.rejoin(names)
        return tuple(self.finder.find(name, role) for name in names)

    def _usual(self, role: str) -> Field:
        """The field with one of the role's usual names, unless a flag gives it another role."""
        named = named_columns(self.options)
        taken = {
            name_key(name) for flag, name in named if flag not in ("where", "sql", "frame", "id")
        }
        # An element of a list may take its time and key from the objects around it.
        scopes = outer_paths(self.records) if role in ("time", "key") else [self.records]
        return self.finder.usual([n for n in USUAL[role] if n not in taken], role, scopes)

    def _given_or_usual(self, role: str) -> tuple[Field, ...]:
        return self._given(role) or tuple(filter(None, [self._usual(role)]))


def wanted_names(options: ReadOptions) -> set[str]:
    """The normalized names that a header may hold: the usual ones, and those in the flags."""
    named = (part for _, name in named_columns(options) for part in (name, *name.split(",")))
    return {*chain.from_iterable(USUAL.values()), *map(name_key, named)}


def named_columns(options: ReadOptions) -> list[tuple[str, str]]:
    """A (flag, column) pair for every column of the input that a flag, or else `sql`, names."""
    flags = ["time", "key", "item", "entity", "frame", "value", "prob", "dist"]
    flags += ["id"] if options.truth_from else ["truth", "occurred"]
    named = [(flag, name) for flag in flags for name in _names_in(getattr(options, flag))]
    named += [(flag, name) for flag in ("outcomes", "where") for name, _ in getattr(options, flag)]
    return named + [("sql", name) for _, one in options.expressions for name in one.columns]


def _names_in(option: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (option,) if option and isinstance(option, str) else tuple(option or ())


def _names_of(field: Field, columns: Sequence[str]) -> Sequence[str]:
    """The names under which the field is found among the columns, or is added to them."""
    return (
        field[:1] if is_added(field) or field == (FILE,) else matches(field, columns)[: len(field)]
    )


def _find_input(expression: Expression, column: str, finder: ColumnFinder) -> Field:
    """The field of a column that SQL names. One that has a default need not have been seen."""
    try:
        return finder.find(column, expression.label.removeprefix("--"))
    except MissingColumn:
        if expression.may_lack(column):
            return finder.paths(column)
        raise


def _require_columns(
    layout: ColumnLayout, options: ReadOptions, finder: ColumnFinder, need_time: bool
) -> None:
    """Raise `MissingColumn` if the columns are known, and lack one that the job needs."""
    if finder.columns is None:
        return
    # A mistyped name is an error even where no time is needed.
    for name in finder.rejoin(list(options.time)):
        finder.find(name, "time")
    if not (layout.has_value or layout.has_prob):
        lack = "value or probability column; name one with --value, --prob, --dist or --outcomes"
    elif need_time and not finder.seen(*layout.time):
        lack = "time column; name one with --time"
    else:
        return
    raise MissingColumn(f"found no {lack}. The columns are: {listing(finder.columns)}")


def _given_records(options: ReadOptions, finder: ColumnFinder) -> str:
    """The path of `--records`, checked against the columns; empty if the rows are the records."""
    path = options.records if options.records and options.records != "." else ""
    if not path or finder.columns is None or finder.seen((path,)):
        return path
    if finder.fixed:
        return ""  # A table among documents is a list of records already.
    objects = sorted(set(map(parent, finder.columns)) - {""})
    raise MissingList(
        f"no list of records at {path!r} (--records); the lists are: {listing(objects)}"
    )


def _implied_records(layout: ColumnLayout, options: ReadOptions, finder: ColumnFinder) -> str:
    """The list that holds the scores, if its elements are to be records; or else empty.

    They are records under `--independent`, and if the list holds an `--item` or `--entity` column.
    """
    named = [value for value, _ in layout.pairs if options.value]
    named += [prob for _, prob in layout.pairs if options.prob]
    if not named:
        return ""
    # The object that holds each named field. With no columns to go by, a name that spells out
    # `--records` is a whole path.
    holders = [parent([p for p in f if within(p, layout.records) or p == f[0]][-1]) for f in named]
    # The innermost list that lies on one line of descent with every holder.
    path = next(
        outer
        for outer in outer_paths(holders[-1])
        if all(within(holder, outer) or within(outer, holder) for holder in holders)
    )
    ids = chain(*layout.item, *layout.entity)
    separate = options.independent or any(within(own, path) for own in ids)
    exists = finder.columns is None or finder.seen((path,))
    return path if separate and exists and within(path, layout.records) else ""


def _pairs(options: ReadOptions, finder: ColumnFinder) -> list[tuple[Field, Field]]:
    """Each column of `--value`, with its column of `--prob`. A field is empty if not given."""
    values, probs = (
        finder.split(names) if names else [] for names in (options.value, options.prob)
    )
    if finder.columns is None and len(values) != len(probs):
        values, probs = ([names] if names else [] for names in (options.value, options.prob))
    fields = [finder.find(name, "value") for name in values]
    scores = [finder.find(name, "prob") for name in probs]
    if len(fields) == len(scores) > 0:
        return list(dict.fromkeys(zip(fields, scores, strict=True)))
    if max(len(fields), len(scores)) > 1:
        raise SchemaMismatch(
            f"--value names {counted(len(fields), 'column')} and --prob {len(scores)}; give them "
            "in pairs, or --outcomes if each column is the probability of one class"
        )
    return [(fields[0] if fields else (), scores[0] if scores else ())]


def _outcomes(
    options: ReadOptions, finder: ColumnFinder, taken: set[str]
) -> tuple[tuple[Field, str], ...]:
    """Each column of `--outcomes`, with its value. Wildcards skip the columns that are `taken`."""
    named, matched = [], []
    for pattern, value in options.outcomes:
        for name in finder.expand(pattern, taken):
            field = finder.find(name, "outcomes")
            if name == pattern:
                named.append((field, value))
            else:
                nested = parent(name) and finder.seen((parent(name),))
                own = name.rpartition(".")[2] if nested else name
                matched.append((field, own if value == pattern else value))
    # A column that is named as well as matched keeps the value given with its name.
    return (*named, *(pair for pair in dict(matched).items() if pair[0] not in dict(named)))
