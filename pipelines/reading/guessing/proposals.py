"""Candidate readings of a sample of records: the column flags that its names and values suggest.

A candidate is never applied. `offers` tries each on the input, and shows the user those that work.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, groupby, islice, pairwise
from typing import Any, NamedTuple

from ..options import ReadOptions
from ..records.form import BY_NAME, NAME
from ..records.names import like, matches, within
from ..records.roles import USUAL
from .column_names import (
    NAMED_BY_USER,
    is_meant,
    is_measurement,
    is_position,
    is_time,
    score_rank,
)
from .evidence import MOST_TOTAL, exclusive, number, scale_of, total
from .labels import best_labels, may_be_binary
from .leaves import Leaf, Spot, leaves_of, scores_in

Changes = dict[str, Any]
"""New values for fields of `ReadOptions`."""

_UNSET: Changes = dict.fromkeys(("value", "prob", "dist")) | {"outcomes": ()}
_MAX_ROW_KINDS = 12
_MAX_SCORE_FIELDS = 12
"""Each score field is compared with all other fields, so only the likeliest are examined."""


class _Candidate(NamedTuple):
    """One way to read the sample."""

    score: Leaf
    """The field that holds the scores, or the first of several."""
    scale: str
    changes: Changes
    rank: float
    """How strongly the scores' name, or their totals, say that they are probabilities."""
    labelled: bool
    detail: int = 0
    """1 for a column for each class and 2 for a cell with all classes, if they add up to 1."""

    def is_summary_of(self, other: _Candidate) -> bool:
        """Whether the other reading is of the same data in more detail: words, not sentences."""
        if self.score.home == other.score.home:
            return self.detail < other.detail
        is_outer = within(other.score.home, self.score.home)
        return is_outer and len(self.score.cells) <= len(other.score.cells)


def proposals(records: list[Any], given: ReadOptions, need_time: bool) -> Iterator[Changes]:
    """The readings that the sample supports best. There are several only if it cannot decide."""
    leaves = leaves_of(records)
    by_list: dict[str, list[Leaf]] = defaultdict(list)
    for leaf in leaves:
        by_list[leaf.home].append(leaf)
    named = given.prob or given.dist
    unnamed = {leaf for group in by_list.values() for leaf in _unnamed_scores(group)}
    possible = (x for x in leaves if score_rank(x.path, named) or x in unnamed or not x.numbers)
    # Among columns with no names, the last is most often the score.
    likely = sorted(possible, key=lambda x: (-score_rank(x.path, named), -len(x.cells), -x.column))
    per_field = (
        list((_single_score if leaf.numbers else _listed_scores)(leaf, by_list[leaf.home], given))
        for leaf in likely
    )
    found = [*chain.from_iterable(islice(filter(None, per_field), _MAX_SCORE_FIELDS))]
    found[:0] = [each for group in by_list.values() for each in _class_columns(group, given)]
    best = max(((each.rank, each.labelled) for each in found), default=None)
    found = [each for each in found if (each.rank, each.labelled) == best]
    for each in found:
        if not any(map(each.is_summary_of, found)):
            changes: Changes = {**_UNSET, "records": each.score.home or None, **each.changes}
            changes["percent"] = each.scale == "percent"
            changes["scores"] = each.scale if "log" in each.scale else None
            changes["independent"] = given.independent or changes.get("independent", False)
            if need_time and (time := _time(leaves, changes["records"] or "", given)):
                changes["time"] = (time,)
            yield changes


def _single_score(score: Leaf, siblings: list[Leaf], given: ReadOptions) -> Iterator[_Candidate]:
    """Readings of a field with one score in each record: with a label, or alone."""
    rank = score_rank(score.path, given.prob)
    if not (scale := scale_of(score.name, score.numbers, rank > 0)):
        return
    peers = [peer for peer in siblings if peer is not score]
    alone: Changes = {"prob": score.name}
    unscored = {spot for spot, cell in score.cells.items() if number(cell) == -1}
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
            yield _Candidate(
                score, scale, alone | {"value": label.name} | grouped | key, rank, True
            )


def _listed_scores(score: Leaf, siblings: list[Leaf], given: ReadOptions) -> Iterator[_Candidate]:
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
    overlap = max(totals) > MOST_TOTAL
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


def _class_columns(siblings: list[Leaf], given: ReadOptions) -> Iterator[_Candidate]:
    """Readings with a column for each class: exclusive if rows add up to 1, or else multi-label."""
    shares = [leaf for leaf in siblings if leaf.is_share and not is_position(leaf.name)]
    by_prefix = defaultdict(list)
    for leaf in shares:
        by_prefix[_prefix(leaf.name)].append(leaf)
    unnamed = [leaf for leaf in shares if not score_rank(leaf.path)]
    fractions = ([leaf for leaf in group if not leaf.is_whole] for group in (shares, unnamed))
    groups = (*by_prefix.values(), shares, unnamed, *fractions)
    complete = [group for group in groups if _is_distribution(group)]
    named = [leaf for leaf in shares if score_rank(leaf.path)]
    multi_label = named or [leaf for leaf in _unnamed_scores(siblings) if not leaf.column]
    # Two models may each have a set of columns. A set of one prefix is never part of another.
    for group in [g for g in complete if g in by_prefix.values()] or complete[:1] or [multi_label]:
        if len(names := [leaf.name for leaf in group]) > 1:
            pattern = _prefix(names[0]) + "*"
            if len(pattern) > 2 and like(pattern, [leaf.name for leaf in siblings]) == names:
                names = [pattern]
            ranks = [score_rank(leaf.path) for leaf in group]
            rank = max(*ranks, _rank_of_totals(len(group[0].cells))) if complete else min(ranks)
            changes = {"outcomes": tuple((n, n) for n in names), "independent": not complete}
            rank, labelled = NAMED_BY_USER if given.outcomes else rank, bool(complete) or not named
            yield _Candidate(group[0], "probability", changes, rank, labelled, bool(complete))


def _is_distribution(columns: list[Leaf]) -> bool:
    if len(columns) < 2 or all(leaf.is_whole for leaf in columns):
        return False
    spots = {spot for leaf in columns for spot in leaf.cells}
    return _add_up_to_one([total(leaf.cells.get(spot) for leaf in columns) for spot in spots])


def _unnamed_scores(siblings: list[Leaf]) -> list[Leaf]:
    """The fields from 0 to 1 whose names do not tell. Beside other fractions they are features."""
    fractions = [x for x in siblings if not (x.is_whole or is_time(x.name) or is_position(x.name))]
    shares = [leaf for leaf in fractions if leaf.is_share and not is_measurement(leaf.name)]
    return shares if len(shares) == len(fractions) or siblings[0].column else []


def _prefix(name: str) -> str:
    """`Class_` for `Class_1` and `Class_big_cat`."""
    return found[0] if (found := re.match(r".+\.|.+?[\W_]|\D+(?=\d)", name)) else ""


def _rank_of_totals(rows: int) -> float:
    """Totals of 1 are as good evidence as a name, unless they are so few as to be chance."""
    return 1 if rows >= 5 else 0.75


def _add_up_to_one(totals: Sequence[float]) -> bool:
    return sum(0.97 <= each <= MOST_TOTAL for each in totals) > 0.9 * len(totals)


def _top_k_columns(label: Leaf | None, score: Leaf, siblings: list[Leaf], scale: str) -> Changes:
    """The flags for pairs of label and score columns, if the given two are one pair of several.

    Such columns differ only in a number (`p1,p1_conf,p2,p2_conf`), or alternate under no header.
    """

    def by_number(leaf: Leaf | None) -> dict[str, Leaf]:
        shape = leaf and re.sub(r"\d+", "#", leaf.name)
        alike = (peer for peer in siblings if re.sub(r"\d+", "#", peer.name) == shape)
        return {"".join(re.findall(r"\d+", peer.name)): peer for peer in alike}

    labels, scores = by_number(label), by_number(score)
    pairs = [(labels[k], scores[k]) for k in labels if k in scores]
    if score.column:
        pairs = [(a, b) for a, b in pairwise(siblings) if a.is_text and b.is_share]
    rows = ([(k, p.cells.get(spot)) for k, (_, p) in enumerate(pairs)] for spot in score.cells)
    names = (",".join(leaf.name for leaf in leaves) for leaves in zip(*pairs, strict=True))
    return dict(zip(("value", "prob"), names, strict=True)) if exclusive(rows, scale) else {}


def _grouping(label: Leaf, score: Leaf, peers: list[Leaf], scale: str) -> Changes:
    """The flags that make one item of neighbouring rows, if those exclude each other."""

    def exclusive_runs(group_of: Callable[[Spot], Any]) -> list[list[tuple[Any, Any]]]:
        runs = (list(spots) for _, spots in groupby(score.cells, group_of))
        groups = [[(label.cells.get(spot), score.cells[spot]) for spot in run] for run in runs]
        return groups if exclusive(groups, scale) else []

    # Rows with a position or a list of their own are separate things, such as boxes or words.
    if any(is_position(peer.name) for peer in peers):
        return {}
    if score.home and not any(peer.lists for peer in peers) and exclusive_runs(lambda s: s.list):
        outer, _, step = score.home.rpartition(".")
        if step == BY_NAME:
            return {"item": (NAME,)}
        paths = {"value": f"{step}.{label.name}", "prob": f"{step}.{score.name}"}
        return paths | {"records": outer or None}
    for peer in peers if scale != "logit" else ():
        if peer is not label and not peer.lists:
            groups = exclusive_runs(lambda spot, peer=peer: (spot.list, str(peer.cells.get(spot))))
            # The sample may end in the middle of the last group.
            totals = [total((p for _, p in group), scale) for group in groups[:-1] or groups]
            even = len(groups) > 2 and len({len(group) for group in groups[:-1]}) == 1
            if groups and (_add_up_to_one(totals) or (even and len(groups[0]) > 1)):
                return {"item": (peer.name,)}
    return {}


def _row_kinds(score: Leaf, odd: set[Spot], peers: list[Leaf]) -> tuple[str, list[str]]:
    """A column of few values that tells `odd` rows from the rest, and its values in the rest."""
    for peer in peers if odd else ():
        kinds = {spot: str(peer.cells.get(spot)) for spot in score.cells}
        rest = {kind for spot, kind in kinds.items() if spot not in odd}
        few = len(set(kinds.values())) <= min(_MAX_ROW_KINDS, len(kinds) // 2 + 1)
        if few and score.cells.keys() <= peer.cells.keys() and rest.isdisjoint(map(kinds.get, odd)):
            return peer.name, list(rest)
    return "", []


def _time(leaves: list[Leaf], records: str, given: ReadOptions) -> str | None:
    """The field to offer as `--time`. None if the user's choice, or the default, is there."""
    reached = [leaf for leaf in leaves if within(records, leaf.home) and not leaf.lists]
    if matches(given.time or USUAL["time"], [n for x in reached for n in (x.name, x.path)]):
        return None

    def rank(leaf: Leaf) -> tuple[int, ...]:
        is_date = not leaf.numbers or min(leaf.numbers) > 1e9  # As opposed to an offset.
        return is_meant(leaf.path, ",".join(given.time)), is_date, len(leaf.home)

    best = max((leaf for leaf in reached if is_time(leaf.name)), key=rank, default=None)
    return best and (best.name if best.home == records else best.path)
