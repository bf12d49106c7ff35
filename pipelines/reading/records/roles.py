"""Which column plays which part."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ...text import counted
from ..options import ReadOptions
from .names import (
    Field,
    Finder,
    Misfit,
    MissingColumn,
    MissingList,
    fold,
    listing,
    matches,
    outwards,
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


@dataclass(frozen=True)
class Layout:
    """`has_value` and `has_prob` say that a record without one lacks something.

    Otherwise such a record has the value 1, or is certain. `others` are the pairs of a value and
    a probability after the first. With `records`, the rows are the elements of the list there.
    """

    time: tuple[Field, ...]
    key: tuple[Field, ...]
    item: tuple[Field, ...]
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

    @classmethod
    def choose(cls, options: ReadOptions, finder: Finder, need_time: bool) -> Layout:
        """Names are looked for under `--records`, unless the finder has a base of its own."""
        records = _given_records(options, finder)
        finder = replace(finder, base=finder.base or records)
        named = named_columns(options)
        taken = {fold(name) for flag, name in named if flag != "where"}

        def given(flag: str) -> tuple[Field, ...]:
            return tuple(finder.find(name, flag) for f, name in named if f == flag)

        def usual(part: str, wanted: bool = True) -> tuple[Field, ...]:
            names = [name for name in USUAL[part] if wanted and name not in taken]
            scopes = outwards(records) if part in ("time", "key") else [records]
            return (field,) if (field := finder.usual(names, part, scopes)) else ()

        paired = not (options.dist or options.outcomes)
        guess_dist = paired and not (options.value or options.prob or options.certain)
        (value, prob), *others = _pairs(options, finder)
        (value,) = [value] if value else usual("value", paired and not others) or [()]
        (prob,) = [prob] if prob else usual("prob", paired and not options.certain) or [()]
        (dist,) = given("dist") or usual("dist", guess_dist) or [()]
        time = (given("time") or usual("time")) if need_time else ()
        key, item = given("key") or usual("key"), given("item")
        where = tuple(zip(given("where"), (v for _, v in options.where), strict=True))
        (truth,), occurred = given("truth") or [()], given("occurred")
        used = (*time, *key, *item, truth, *occurred, *(field for field, _ in where))
        layout = cls(
            time=time,
            key=key,
            item=item,
            value=value,
            prob=prob,
            others=tuple(others),
            dist=dist,
            outcomes=_outcomes(options, finder, {fold(path) for f in used for path in f}),
            where=where,
            truth=truth,
            occurred=occurred,
            has_value=bool(options.value) or finder.seen(value),
            has_prob=bool(options.prob) or not paired or finder.seen(prob, dist),
            records=records,
        )
        if finder.columns is not None:
            given("time")  # A mistyped name is an error even where no time is needed.
            if not (layout.has_value or layout.has_prob):
                flags = "--value, --prob, --dist or --outcomes"
                raise _lacking("value or probability", flags, finder.columns)
            if need_time and not finder.seen(*layout.time):
                raise _lacking("time", "--time", finder.columns)
        return replace(layout, records=_implied_records(layout, options, finder) or records)

    @property
    def pairs(self) -> list[tuple[Field, Field]]:
        return [(self.value, self.prob), *self.others]

    @property
    def scores(self) -> list[Field]:
        """The columns that hold nothing but probabilities."""
        fields = [*(prob for _, prob in self.pairs), *(field for field, _ in self.outcomes)]
        return list(filter(None, fields))

    @property
    def optional(self) -> list[Field]:
        """The columns in which a null means something else than no field."""
        return [*(field for pair in self.pairs for field in pair), self.dist]

    @property
    def fields(self) -> list[Field]:
        named = (field for field, _ in self.outcomes + self.where)
        every = (
            *self.time,
            *self.key,
            *self.item,
            *self.optional,
            *named,
            self.truth,
            *self.occurred,
        )
        return list(dict.fromkeys(filter(None, every)))

    def describe(self, columns: Sequence[str]) -> str:
        parts = {
            "time": self.time,
            "key": self.key,
            "item": self.item,
            "value": [value for value, _ in self.pairs],
            "prob": [prob for _, prob in self.pairs],
            "dist": [self.dist],
            "outcomes": [field for field, _ in self.outcomes],
            "truth": [self.truth],
            "occurred": self.occurred,
        }
        used = []
        for flag, fields in parts.items():
            found = [name for field in fields for name in matches(field, columns)[: len(field)]]
            if found:
                used.append(f"{flag}={listing(found, ',')}")
        line = f"columns used: {' '.join(used)}"
        if not self.has_prob:
            return f"{line}; no probability column (--prob), so every value is certain"
        if not self.has_value and matches(self.prob, columns):
            return (
                f"{line}; no value column (--value), so every value is 1, "
                "or its position in a vector (--classes)"
            )
        return line

    def passed_over(self, columns: Iterable[str]) -> list[str]:
        """Warnings for rows that count as certain beside a column that says otherwise."""
        used = {fold(name) for field in self.fields for name in field}
        return [
            f"warning: rows count as certain although there is a column {name!r}; "
            f"give --prob {name} to use it, or --certain to ignore it"
            for name in columns
            if fold(name) not in used and LIKE_PROBABILITY.search(name.lower())
        ][:3]


def wanted_names(options: ReadOptions) -> set[str]:
    """What marks a row as the header, folded."""
    usual = (name for field in USUAL.values() for name in field)
    named = (part for _, name in named_columns(options) for part in (name, *name.split(",")))
    return {*usual, *map(fold, named)}


def named_columns(options: ReadOptions) -> list[tuple[str, str]]:
    """Every column that a flag names, after the flag."""
    return [
        *(
            (flag, name)
            for flag in ("time", "key", "item", "occurred")
            for name in getattr(options, flag)
        ),
        *(
            (flag, name)
            for flag in ("value", "prob", "dist", "truth")
            if (name := getattr(options, flag))
        ),
        *((flag, name) for flag in ("outcomes", "where") for name, _ in getattr(options, flag)),
    ]


def _given_records(options: ReadOptions, finder: Finder) -> str:
    path = options.records if options.records and options.records != "." else ""
    if not path or finder.columns is None or finder.seen((path,)):
        return path
    if finder.fixed:
        return ""  # A table among documents is a list of records already.
    objects = sorted(set(map(parent, finder.columns)) - {""})
    raise MissingList(
        f"no list of records at {path!r} (--records); the lists are: {listing(objects)}"
    )


def _implied_records(layout: Layout, options: ReadOptions, finder: Finder) -> str:
    """The list that holds the scores, where its elements are told apart and not one item."""
    named = [value for value, _ in layout.pairs if options.value]
    named += [prob for _, prob in layout.pairs if options.prob]
    if not named:
        return ""
    # With no columns to go by, a name that spells out `--records` is a whole path.
    homes = [parent([p for p in f if within(p, layout.records) or p == f[0]][-1]) for f in named]
    path = next(
        outer
        for outer in outwards(homes[-1])
        if all(within(home, outer) or within(outer, home) for home in homes)
    )
    apart = options.independent or any(within(p, path) for field in layout.item for p in field)
    exists = finder.columns is None or finder.seen((path,))
    return path if apart and exists and within(path, layout.records) else ""


def _pairs(options: ReadOptions, finder: Finder) -> list[tuple[Field, Field]]:
    """Each column of values with its column of probabilities."""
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
        raise Misfit(
            f"--value names {counted(len(fields), 'column')} and --prob {len(scores)}; give them "
            "in pairs, or --outcomes if each column is the probability of one class"
        )
    return [(fields[0] if fields else (), scores[0] if scores else ())]


def _outcomes(
    options: ReadOptions, finder: Finder, taken: set[str]
) -> tuple[tuple[Field, str], ...]:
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


def _lacking(part: str, flags: str, columns: Sequence[str]) -> MissingColumn:
    return MissingColumn(
        f"found no {part} column; name one with {flags}. The columns are: {listing(columns)}"
    )
