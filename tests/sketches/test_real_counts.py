"""Corrected counts and accuracy equal their definitions, however the items are split and merged."""

import math
from pathlib import Path

import numpy as np
import pytest

from probstream.sketches import AGGREGATES, AccuracySketch, Items, Summary, TruthSketch
from probstream.sketches.kernels.grouping import Groups
from probstream.sketches.summary import decode_rows, encode_rows, summary_at
from probstream.sketches.table.table import SummaryTable
from probstream.transforms import AccuracyFn, SummaryFn, TruthFn
from support.real_counts import CORRECTED, accuracy_of, corrected_of, labelled_stream
from support.streams import fed
from support.truth import close, pick

SETTINGS = {"aggregates": "all", "truth": True, "top": 50}
STORED = Path(__file__).parent / "stored"


def batch(dicts, truths):
    return Items.from_dicts(dicts).with_truth(truths)


def by_value(entries, fields):
    return {entry["value"]: [entry[field] for field in fields] for entry in entries}


def check(fields, dicts, truths):
    assert by_value(fields["top"], CORRECTED) == close(corrected_of(dicts, truths))
    expected, entries = accuracy_of(dicts, truths)
    assert pick(fields, expected) == close(expected)
    found = by_value(fields["top"], ("predicted", "precision", "recall"))
    assert pick(found, entries) == close(entries)
    for entry in fields["top"]:
        assert entry["share"] == close(entry["count"] / len(dicts))


@pytest.mark.parametrize("seed", range(12))
def test_any_split_and_order_gives_the_definition(seed):
    rng = np.random.default_rng(seed)
    dicts, truths = labelled_stream(rng, 200, [0.1, 0.3, 1][seed % 3], numbers=seed % 2)
    items = batch(dicts, truths).take(rng.permutation(200))
    cuts = [0, *sorted(rng.integers(200, size=4)), 200]
    parts = [fed(Summary(**SETTINGS), items.slice(*cuts[n : n + 2])) for n in rng.permutation(5)]
    parts = [Summary.from_bytes(part.to_bytes()) for part in parts]
    check(Summary.merged([Summary.merged(parts[:2]), *parts[2:]]).estimate(), dicts, truths)


def test_each_row_of_a_table_is_its_own_summary():
    rng = np.random.default_rng(0)
    dicts, truths = labelled_stream(rng, 400, 0.4)
    ids = rng.integers(4, size=400)
    table = SummaryTable.of(Summary(**SETTINGS).plan, batch(dicts, truths), Groups(ids, 4))
    top = table.estimate()["top"]
    for row, chosen in enumerate(np.flatnonzero(ids == row) for row in range(4)):
        fields = summary_at(table, row).estimate()
        check(fields, [dicts[n] for n in chosen], [truths[n] for n in chosen])
        corrected = top.numbers("corrected")[top.rows.row_ids == row]
        assert corrected.tolist() == close([entry["corrected"] for entry in fields["top"]])


@pytest.mark.parametrize("tracked", [True, False])
def test_truth_that_comes_later_counts_no_item_again(tracked):
    dicts, truths = labelled_stream(np.random.default_rng(1), 300, 0.3)
    counted = fed(Summary(**SETTINGS | {"truth": tracked}), dicts)
    checked = batch(dicts, truths).take([n for n, truth in enumerate(truths) if truth])
    later = SummaryTable.of(Summary(**SETTINGS).plan, checked, Groups.one(len(checked)))
    both = decode_rows([counted.to_bytes(), *encode_rows(later.truth_only())])
    summary = summary_at(both.merged(Groups.one(2)), 0)
    assert summary.estimate() == close(fed(Summary(**SETTINGS), batch(dicts, truths)).estimate())


def test_the_combiners_give_the_same():
    dicts, truths = labelled_stream(np.random.default_rng(2), 150, 0.5)
    items = batch(dicts, truths)
    elements = [items.slice(n, n + 7) for n in range(0, 150, 7)]
    check(SummaryFn(**SETTINGS).apply(elements), dicts, truths)
    found = by_value(TruthFn().apply(elements)["values"], CORRECTED)
    assert found == close(corrected_of(dicts, truths))
    found, (expected, entries) = AccuracyFn().apply(elements), accuracy_of(dicts, truths)
    assert pick(found, expected) == close(expected)
    assert by_value(found["values"], ("predicted", "precision", "recall")) == close(entries)


@pytest.mark.parametrize(("items", "checked", "known"), [(99, 29, 0), (99, 30, 1), (3, 3, 1)])
def test_it_takes_30_checked_items_or_all(items, checked, known):
    truths = ["car"] * checked + [None] * (items - checked)
    (car,) = fed(Summary(truth=True), batch([{"car": 0.5}] * items, truths)).estimate()["top"]
    assert [car[field] is not None for field in CORRECTED] == [bool(known)] * 3


def test_a_true_label_does_not_spoil_the_figures_of_numbers():
    fields = fed(Summary(truth=True), batch([{2: 0.5}, {4: 1}], ["fox", 4])).estimate()
    assert fields["sum"] == 5
    entries = by_value(fields["top"], ("count", "observed", "missed", "corrected"))
    assert entries == {4: [1, 1, 0, 1], 2: [0.5, 0, 0, 0], "fox": [0, 0, 1, 1]}


def test_past_the_exact_tier_there_are_no_figures_by_value():
    many = batch([{n: 0.75} for n in range(5000)], range(5000))
    few = batch([{1: 0.75}] * 40, [1] * 40)
    for parts in ([many, few], [few, many.slice(0, 3000), many.slice(3000, 5000)]):
        fields = Summary.merged(fed(Summary(**SETTINGS), part) for part in parts).estimate()
        assert (fields["accuracy"], fields["observed_accuracy"]) == close((0.75, 1))
        unknown = (*CORRECTED, "missed", "predicted", "precision", "recall")
        assert by_value(fields["top"], unknown)[1] == [None] * 7
    for kind in (TruthSketch, AccuracySketch):
        values = kind.from_bytes(fed(kind(), many).to_bytes()).estimate()["values"]
        assert not any(entry.get("corrected") for entry in values)


def test_too_many_true_values_give_null():
    items = batch([{"car": 0.5}] * 5000, range(5000))
    assert by_value(fed(Summary(truth=True), items).estimate()["top"], CORRECTED) == {
        "car": [None] * 3
    }


def test_state_of_the_last_release_merges_with_all_and_gives_null_for_what_it_lacks():
    old = Summary.from_bytes((STORED / "v2/Summary.labels.bin").read_bytes())
    assert old.aggregates == (*AGGREGATES, "min", "max")
    new = fed(Summary(**old.settings | {"aggregates": "all"}), batch([{"car": 1}], ["car"]))
    assert (new.estimate()["accuracy"], new.estimate()["top"][0]["corrected"]) == (1, 1)
    fields = Summary.merged([new, old]).estimate()
    assert (fields["items"], fields["checked"], fields["accuracy"]) == (3, 3, None)
    assert by_value(fields["top"], ("corrected", "predicted"))["car"] == [None, None]
    assert Summary.merged([old, new]).estimate()["count"] == fields["count"]
    # Beside it in one table, the new row keeps all its figures.
    accuracies = SummaryTable.concat([old.table(), new.table()]).estimate()["accuracy"]
    assert math.isnan(accuracies[0])
    assert accuracies[1] == 1
