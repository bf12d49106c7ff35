"""Candidate readings of a sample of records: the column flags that its names and values suggest.

A candidate is never applied. `offers` tries each on the input, and shows the user those that work.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, groupby, islice, pairwise
from typing import Any, NamedTuple

from ...job.read_options import ReadOptions
from ..records.column_layout import USUAL
from ..records.file_format import BY_NAME, NAME
from ..records.names import glob_names, matches, within
from .column_names import NAMED_BY_USER, is_meant, is_measurement, is_position, is_time, score_rank
from .evidence import MAX_TOTAL, are_exclusive, number, scale_of, total
from .field_samples import FieldSample, RecordPosition, sample_fields, scores_in
from .labels import best_labels, may_be_binary

Changes = dict[str, Any]
"""New values for fields of `ReadOptions`."""

_Fields = list[FieldSample]
_UNSET: Changes = dict.fromkeys(("value", "prob", "dist")) | {"outcomes": ()}
_MAX_ROW_KINDS = 12
_MAX_SCORE_FIELDS = 12
"""Each score field is compared with all other fields, so only the likeliest are examined."""


class _Candidate(NamedTuple):
    """One way to read the sample."""

    score: FieldSample
    """The field that holds the scores, or the first of several."""
    scale: str
    changes: Changes
    rank: float
    """How strongly the scores' name, or their totals, say that they are probabilities."""
    labelled: bool
    """Whether it is known what each score is the probability of."""
    detail: int = 0
    """1 for a column for each class and 2 for a cell with all classes, if they add up to 1."""

    def is_summary_of(self, other: _Candidate) -> bool:
        """Whether the other reading is of the same data in more detail: words, not sentences."""
        if self.score.list_path == other.score.list_path:
            return self.detail < other.detail
        is_outer = within(other.score.list_path, self.score.list_path)
        return is_outer and len(self.score.cells) <= len(other.score.cells)


def candidate_flags(records: list[Any], given: ReadOptions, need_time: bool) -> Iterator[Changes]:
    """The readings that the sample supports best. There are several only if it cannot decide."""
    fields = sample_fields(records)
    found = _candidates(fields, given)
    best = max(((each.rank, each.labelled) for each in found), default=None)
    found = [each for each in found if (each.rank, each.labelled) == best]
    for each in found:
        if not any(map(each.is_summary_of, found)):
            changes: Changes = {**_UNSET, "records": each.score.list_path or None, **each.changes}
            changes["percent"] = each.scale == "percent"
            changes["scores"] = each.scale if "log" in each.scale else None
            changes["independent"] = given.independent or changes.get("independent", False)
            if need_time and (time := _time(fields, changes["records"] or "", given)):
                changes["time"] = (time,)
            yield changes


def _candidates(fields: _Fields, given: ReadOptions) -> list[_Candidate]:
    """Every reading: with a column for each class, and by each of the likeliest score fields."""
    by_list = defaultdict(list)
    for field in fields:
        by_list[field.list_path].append(field)

    def readings_of(field: FieldSample) -> list[_Candidate]:
        read = _single_score if field.numbers else _listed_scores
        return list(read(field, by_list[field.list_path], given))

    named = given.prob or given.dist
    unnamed = {field for group in by_list.values() for field in _unnamed_scores(group)}
    possible = (x for x in fields if score_rank(x.path, named) or x in unnamed or not x.numbers)
    # Among columns with no names, the last is most often the score.
    likely = sorted(possible, key=lambda x: (-score_rank(x.path, named), -len(x.cells), -x.column))
    per_field = islice(filter(None, map(readings_of, likely)), _MAX_SCORE_FIELDS)
    return [*chain(*(_class_columns(group, given) for group in by_list.values()), *per_field)]


def _single_score(
    score: FieldSample, siblings: _Fields, given: ReadOptions
) -> Iterator[_Candidate]:
    """Readings of a field with one score in each record: with a label, or alone."""
    rank = score_rank(score.path, given.prob)
    if not (scale := scale_of(score.name, score.numbers, rank > 0)):
        return
    peers = [peer for peer in siblings if peer is not score]
    alone: Changes = {"prob": score.name}
    unscored = {row for row, cell in score.cells.items() if number(cell) == -1}
    column, kinds = _row_kinds(score, unscored, peers)
    if len(kinds) == 1 and "log" not in scale and not given.where:
        alone["where"] = ((column, *kinds),)
    labels = best_labels(score, peers, given)
    if pairs := _top_k_columns(labels[0], score, siblings, scale):
        yield _Candidate(score, scale, alone | pairs, rank, True)
        return
    for label in labels:
        if label is None:
            yield _Candidate(score, scale, alone, rank, False)
            continue
        grouped = {} if given.independent or given.item else _grouping(label, score, peers, scale)
        maybe, surely = (False, False) if grouped else may_be_binary(score, label, peers)
        if maybe:
            yield _Candidate(score, scale, alone, rank, True)
        # Rows of several kinds, such as lines and their words, must not be added up.
        column, kinds = _row_kinds(score, score.cells.keys() - label.cells, peers)
        key = {"key": (column,)} if kinds[1:] and not (given.key or given.where or unscored) else {}
        if not surely:
            paired = alone | {"value": label.name} | grouped | key
            yield _Candidate(score, scale, paired, rank, True)


def _listed_scores(
    score: FieldSample, siblings: _Fields, given: ReadOptions
) -> Iterator[_Candidate]:
    """Readings of a field with several scores in a cell: a map, pairs, or a vector."""
    cells = list(score.cells.values())
    groups = list(filter(None, map(scores_in, cells)))
    numbers = [found for found in map(number, chain(*groups)) if found is not None]
    rank = score_rank(score.path, given.prob or given.dist)
    scale = scale_of(score.name, numbers, rank > 0)
    if not scale or len(numbers) < sum(map(len, groups)):
        return
    totals = [total(group, scale) for group in groups]
    is_vector = isinstance(cells[0], list) and not isinstance(cells[0][0], list | tuple | dict)
    complete = _add_up_to_one(totals) and len(numbers) > len(totals)
    overlap = max(totals) > MAX_TOTAL
    if not rank and (is_position(score.name) or (not complete and (is_vector or overlap))):
        return
    rank = max(rank, complete * _rank_of_totals(len(cells)))
    parallel = [
        peer
        for peer in siblings
        if is_vector and peer is not score and [*map(len, peer.lists)] == [*map(len, score.lists)]
    ]
    for label in best_labels(score, parallel, given):
        changes = {"prob" if is_vector else "dist": score.name, "value": label and label.name}
        labelled = bool(label) or complete or not is_vector
        changes["independent"] = overlap
        yield _Candidate(score, scale, changes, rank, labelled, 2 * complete)


def _class_columns(siblings: _Fields, given: ReadOptions) -> Iterator[_Candidate]:
    """Readings with a column for each class: exclusive if rows add up to 1, or else multi-label."""
    shares = [field for field in siblings if field.is_share and not is_position(field.name)]
    by_prefix = defaultdict(list)
    for field in shares:
        by_prefix[_prefix(field.name)].append(field)
    unnamed = [field for field in shares if not score_rank(field.path)]
    fractions = ([field for field in group if not field.is_whole] for group in (shares, unnamed))
    groups = (*by_prefix.values(), shares, unnamed, *fractions)
    complete = [group for group in groups if _is_distribution(group)]
    named = [field for field in shares if score_rank(field.path)]
    multi_label = named or [field for field in _unnamed_scores(siblings) if not field.column]
    # Two models may each have a set of columns. A set of one prefix is never part of another.
    for group in [g for g in complete if g in by_prefix.values()] or complete[:1] or [multi_label]:
        if len(names := [field.name for field in group]) > 1:
            pattern = _prefix(names[0]) + "*"
            if (
                len(pattern) > 2
                and glob_names(pattern, [field.name for field in siblings]) == names
            ):
                names = [pattern]
            ranks = [score_rank(field.path) for field in group]
            rank = max(*ranks, _rank_of_totals(len(group[0].cells))) if complete else min(ranks)
            changes = {"outcomes": tuple((n, n) for n in names), "independent": not complete}
            rank, labelled = NAMED_BY_USER if given.outcomes else rank, bool(complete) or not named
            yield _Candidate(group[0], "probability", changes, rank, labelled, bool(complete))


def _is_distribution(columns: _Fields) -> bool:
    if len(columns) < 2 or all(field.is_whole for field in columns):
        return False
    rows = {row for field in columns for row in field.cells}
    return _add_up_to_one([total(field.cells.get(row) for field in columns) for row in rows])


def _unnamed_scores(siblings: _Fields) -> _Fields:
    """The fields from 0 to 1 whose names do not tell. Beside other fractions they are features."""
    fractions = [x for x in siblings if not (x.is_whole or is_time(x.name) or is_position(x.name))]
    shares = [field for field in fractions if field.is_share and not is_measurement(field.name)]
    return shares if len(shares) == len(fractions) or siblings[0].column else []


def _prefix(name: str) -> str:
    """`Class_` for `Class_1` and `Class_big_cat`."""
    return found[0] if (found := re.match(r".+\.|.+?[\W_]|\D+(?=\d)", name)) else ""


def _rank_of_totals(rows: int) -> float:
    """Totals of 1 are as good evidence as a name, unless they are so few as to be chance."""
    return 1 if rows >= 5 else 0.75


def _add_up_to_one(totals: Sequence[float]) -> bool:
    return sum(0.97 <= each <= MAX_TOTAL for each in totals) > 0.9 * len(totals)


def _top_k_columns(
    label: FieldSample | None, score: FieldSample, siblings: _Fields, scale: str
) -> Changes:
    """The flags for pairs of label and score columns, if the given two are one pair of several.

    Such columns differ only in a number (`p1,p1_conf,p2,p2_conf`), or alternate under no header.
    """

    def by_number(field: FieldSample | None) -> dict[str, FieldSample]:
        shape = field and re.sub(r"\d+", "#", field.name)
        alike = (peer for peer in siblings if re.sub(r"\d+", "#", peer.name) == shape)
        return {"".join(re.findall(r"\d+", peer.name)): peer for peer in alike}

    numbered = (peer for peer in siblings if peer.is_text and re.search(r"\d", peer.name))
    labels, scores = by_number(label or next(numbered, None)), by_number(score)
    pairs = [(labels[k], scores[k]) for k in labels if k in scores]
    if score.column:
        pairs = [(a, b) for a, b in pairwise(siblings) if a.is_text and b.is_share]
    items = ([(k, p.cells.get(row)) for k, (_, p) in enumerate(pairs)] for row in score.cells)
    names = (",".join(field.name for field in fields) for fields in zip(*pairs, strict=True))
    return dict(zip(("value", "prob"), names, strict=True)) if are_exclusive(items, scale) else {}


def _grouping(label: FieldSample, score: FieldSample, peers: _Fields, scale: str) -> Changes:
    """The flags that make one item of neighbouring rows, if those exclude each other."""

    def exclusive_runs(group_of: Callable[[RecordPosition], Any]) -> list[list[tuple[Any, Any]]]:
        runs = (list(rows) for _, rows in groupby(score.cells, group_of))
        groups = [[(label.cells.get(row), score.cells[row]) for row in run] for run in runs]
        return groups if are_exclusive(groups, scale) else []

    # Rows with a position or a list of their own are separate things, such as boxes or words.
    if any(is_position(peer.name) for peer in peers):
        return {}
    is_plain_list = score.list_path and not any(peer.lists for peer in peers)
    if is_plain_list and exclusive_runs(lambda row: row.list):  # Each list is one item's top-k.
        outer, _, step = score.list_path.rpartition(".")
        if step == BY_NAME:
            return {"item": (NAME,)}
        paths = {"value": f"{step}.{label.name}", "prob": f"{step}.{score.name}"}
        return paths | {"records": outer or None}
    # In a long table, a column such as an id is the same in the rows of one item.
    for peer in peers if scale != "logit" else ():
        if peer is not label and not peer.lists:
            groups = exclusive_runs(lambda row, peer=peer: (row.list, str(peer.cells.get(row))))
            # The sample may end in the middle of the last group.
            totals = [total((p for _, p in group), scale) for group in groups[:-1] or groups]
            even = len(groups) > 2 and len({len(group) for group in groups[:-1]}) == 1
            if groups and (_add_up_to_one(totals) or (even and len(groups[0]) > 1)):
                return {"item": (peer.name,)}
    return {}


def _row_kinds(
    score: FieldSample, odd: set[RecordPosition], peers: _Fields
) -> tuple[str, list[str]]:
    """A column of few values that tells `odd` rows from the rest, and its values in the rest."""
    for peer in peers if odd else ():
        kinds = {row: str(peer.cells.get(row)) for row in score.cells}
        rest = {kind for row, kind in kinds.items() if row not in odd}
        few = len(set(kinds.values())) <= min(_MAX_ROW_KINDS, len(kinds) // 2 + 1)
        if few and score.cells.keys() <= peer.cells.keys() and rest.isdisjoint(map(kinds.get, odd)):
            return peer.name, list(rest)
    return "", []


def _time(fields: _Fields, records: str, given: ReadOptions) -> str | None:
    """The field to offer as `--time`. None if the user's choice, or the default, is there."""
    reached = [field for field in fields if within(records, field.list_path) and not field.lists]
    if matches(given.time or USUAL["time"], [n for x in reached for n in (x.name, x.path)]):
        return None

    def rank(field: FieldSample) -> tuple[int, ...]:
        is_date = not field.numbers or min(field.numbers) > 1e9  # As opposed to an offset.
        return is_meant(field.path, ",".join(given.time)), is_date, len(field.list_path)

    best = max((field for field in reached if is_time(field.name)), key=rank, default=None)
    return best and (best.name if best.list_path == records else best.path)
