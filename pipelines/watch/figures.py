"""Reading the figures of rules from a store, as `query` gives them, for many keys at once."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...sketches.aggregates.chances import CountPredicate
from ...sketches.items.canonical import read_column
from ...sketches.items.values import pc
from ...sketches.kernels.arrays import Floats, unchunked
from ...sketches.limits import MAX_TOP
from ..errors import UsageError
from ..store.querying.arguments import Query
from ..store.querying.result import QueryResult
from ..store.querying.snapshot import StoreSnapshot
from ..text import nearest
from .options import WatchOptions
from .rules import Rule
from .schedule import Schedule
from .timeline import Timeline

_MAX_LISTED_KEYS = 2000
_STRETCHES_PER_QUERY = 500
_SHORT_STRETCH = 30
"""Stretches of up to this many windows are read many to a query. Longer ones need roll-ups."""
_SAMPLED_WINDOWS = 50, 2000
"""How many of the newest windows are searched for a rule's value: at first, and if that fails."""

_PLACE = pa.schema(
    {
        "key": pa.string(),
        "position": pa.int64(),
        "start": pa.int64(),
        "end": pa.int64(),
        "early": pa.bool_(),
    }
)


class FigureReader:
    """Reads the figures of all of a watcher's rules from one snapshot."""

    def __init__(
        self,
        snapshot: StoreSnapshot,
        timeline: Timeline,
        options: WatchOptions,
        rules: Sequence[Rule],
    ) -> None:
        self.snapshot, self.timeline, self._options = snapshot, timeline, options
        self._rules = rules
        self.schedule = Schedule.of(snapshot.grid, options)
        self._levels = sorted({float(r.argument or 0) for r in rules if r.field == "quantile"})
        per_value = any(rule.value is not None for rule in rules)
        self._query = Query.of(
            keys=options.key or None,
            where=options.where or None,
            by=options.by or None,
            merge_keys=options.merge_keys,
            against=options.against,
            quantiles=self._levels or None,
            chances=sorted({rule.argument or "" for rule in rules if rule.field == "chance"}),
            per_value=per_value,
            # This saves estimating `top` apart from the list of every value.
            top=MAX_TOP if per_value and not options.against else None,
        )
        self._of_all_keys: dict[tuple[int, int], pa.Table] = {}

    def read(self, first: int, last: int, keys: Collection[str | None] | None = None) -> pa.Table:
        """A row for each key and each position in [first, last] whose stretch has a window of it.

        The columns are `_PLACE`, and each rule's figure under its canonical text, with NaN for
        null. `keys` are those of result rows. Others may be read as well.
        """
        grouped = self._options.by or self._options.merge_keys
        if keys is not None and len(keys) <= _MAX_LISTED_KEYS and not grouped:
            return self._read(_selecting(self._query, keys=list(keys)), first, last)
        if (first, last) not in self._of_all_keys:
            self._of_all_keys[first, last] = self._read(self._query, first, last)
        return self._of_all_keys[first, last]

    def row_keys(self, stored: Iterable[str | None]) -> dict[str | None, str | None]:
        """The key of the result row of each stored key that `--key` and `--where` keep."""
        return QueryResult(self.snapshot, self._query).row_keys(list(stored))

    def check_fields(self) -> None:
        """Raise `UsageError` for a rule on a field that the store lacks."""
        for rule in self._rules:
            nothing = replace(self._query, per_value=rule.value is not None)
            schema = QueryResult(self.snapshot, nothing).schema
            fields = [field.name for field in schema if _is_number(field.type)]
            if rule.field in (*fields, "chance", "quantile"):
                continue
            whose = "field" if rule.value is None else "field of a value"
            fix = f"it has {', '.join(fields)}"
            if rule.field in ("drift", "drift_p", "share_before", "change_z"):
                fix = fix if self._options.against else "that takes --against"
            elif close := nearest(rule.field, fields):
                fix = f"did you mean {close}?"
            raise UsageError(f"--rule {rule.text!r}: the store has no {whose} {rule.field}; {fix}")

    def warnings(self) -> Iterator[str]:
        """Warnings of the values and keys that the options name and the newest windows lack."""
        assert self.snapshot.settings
        for key in self._options.key:
            if not self.snapshot.count_windows(replace(self._query.selection, keys=[key]), 1):
                yield f"the store has no key {key!r} so far"
        if "top" not in self.snapshot.settings.summary["aggregates"]:
            return
        missing = {rule: value for rule in self._rules if (value := _value_named_by(rule))}
        seen: set[str] = set()
        for windows in _SAMPLED_WINDOWS:
            if missing:
                seen = self._values_of_newest(windows)
                missing = {r: v for r, v in missing.items() if seen.isdisjoint(_spellings(v))}
        for rule, value in missing.items():
            close = nearest(value, seen)
            yield (
                f"--rule {rule.text!r}: the store's newest windows have no value {value!r}"
                + (f"; did you mean {close!r}?" if close else ", so it counts as 0 for now")
            )

    def _values_of_newest(self, windows: int) -> set[str]:
        keys, start = self.timeline.newest_keys(windows)
        query = Query.of(keys=keys, merge_keys=True, per_value=True).between(start, None)
        return {
            text
            for batch in QueryResult(self.snapshot, query).batches()
            for results in batch
            for text in _texts(unchunked(results.table["_values"]).flatten()).to_pylist()
        }

    def _read(self, query: Query, first: int, last: int) -> pa.Table:
        parts = [
            self._figures(results.table)
            for one in self._queries(query, first, last)
            for batch in QueryResult(self.snapshot, one).batches()
            for results in batch
        ]
        figures = [pa.field(rule.canonical, pa.float64()) for rule in self._rules]
        return pa.concat_tables(parts or [pa.schema([*_PLACE, *figures]).empty_table()])

    def _queries(self, query: Query, first: int, last: int) -> Iterator[Query]:
        """Queries whose steps are the stretches at the positions in [first, last].

        The steps of one query cannot overlap, so overlapping stretches are dealt out among several.
        Times without windows are skipped.
        """
        schedule, step = self.schedule, self.schedule.step
        if schedule.per_session:
            yield from [_selecting(query.between(first, last + 1), every=1)] * (first <= last)
            return
        spacing = max(schedule.over, self.snapshot.grid.period)
        is_short = schedule.over <= _SHORT_STRETCH * schedule.size
        while (window := self.timeline.first_start(schedule.stretch(first)[0])) is not None:
            first = max(first, schedule.position_of(window))
            if first > last:
                return
            stop = min(last + step, first + (spacing * _STRETCHES_PER_QUERY if is_short else step))
            for leader in range(first, min(stop, first + spacing), step):
                positions = range(leader, stop, spacing)
                starts = [schedule.stretch(position)[0] for position in positions]
                edges = (*starts, starts[-1] + spacing) if len(starts) > 1 else ()
                yield _selecting(query.between(starts[0], positions[-1] + step), edges=edges)
            first = stop

    def _figures(self, rows: pa.Table) -> pa.Table:
        """The table that `read` describes, from result rows."""
        schedule = self.schedule
        starts, ends = (rows[f"window_{x}"].cast(pa.int64()).to_numpy() for x in ("start", "end"))
        positions = starts + schedule.over - schedule.size
        ends = ends if schedule.per_session else positions + schedule.size
        place = [rows["key"].cast(pa.string()), positions, starts, ends]
        columns = dict(zip(_PLACE.names, [*place, pc.equal(rows["pane"], "early")], strict=True))
        return pa.table(
            columns | {rule.canonical: self._figure(rule, rows) for rule in self._rules}
        )

    def _figure(self, rule: Rule, rows: pa.Table) -> Floats:
        if rule.argument is None:
            return _floats(rows[rule.field])
        if rule.field == "chance":
            return _floats(unchunked(rows["chances"]).field(rule.argument))
        if rule.field == "quantile":
            level = self._levels.index(float(rule.argument))
            return _floats(unchunked(rows["quantiles"]).field(level))
        lists = unchunked(rows["_values"])
        entries = lists.flatten()
        chosen = pc.is_in(_texts(entries), pa.array(_spellings(rule.argument)))
        figures = np.full(len(rows), rule.figure_without_entry)
        rows_with_value = lists.value_parent_indices().filter(chosen).to_numpy()
        figures[rows_with_value] = _floats(entries.field(rule.field).filter(chosen))
        return figures


def _selecting(query: Query, **changes: object) -> Query:
    return replace(query, selection=replace(query.selection, **changes))


def _value_named_by(rule: Rule) -> str | None:
    is_chance = rule.field == "chance"
    return CountPredicate.parse(rule.argument or "").subject if is_chance else rule.value


def _spellings(value: str) -> list[str]:
    """The texts that an entry of this value may have: as a label, and as the number it may be."""
    parsed = read_column(pa.array([value]), labels=False)
    if parsed.absent is not None or parsed.infinite is not None:
        return [value]
    return [value, str(parsed.values.decode().to_list()[0])]


def _texts(entries: pa.StructArray) -> pa.Array:
    return entries.field("value").field("text")


def _floats(column: pa.Array | pa.ChunkedArray) -> Floats:
    return unchunked(column).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)
