import itertools
import math
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from probstream.sketches import DistinctSketch, InvalidItem, Items, Summary, TruthSketch
from probstream.sketches.items import converters, spill
from support.streams import fed, small_items, to_items
from support.truth import close


def distinct(*columns, labels=False):
    batches = (Items.from_arrow(column, labels=labels) for column in columns)
    return fed(DistinctSketch(), *batches).estimate().value


def test_one_is_one_number_in_every_type():
    kinds = pa.int8(), pa.int32(), pa.int64(), pa.uint64(), pa.float16(), pa.float32(), pa.float64()
    columns = [pa.array([1]).cast(kind) for kind in kinds]
    texts = pa.array(["1", "1.0", "+1", "1e0", "1."])
    assert distinct(*columns, texts, texts.dictionary_encode()) == 1
    assert distinct(*columns, pa.array(["1"]), labels=True) == 1


def test_signed_zeros_are_one_value():
    assert distinct(pa.array([0.0, -0.0]), pa.array(["-0", "-0.0"]), pa.array([-0.0, 1e18])) == 2


def test_text_that_only_looks_like_a_number_stays_text():
    labels = ["007", "1_000", "0x10", "1 ", "\u0661", "1,5", "-", "e5"]
    assert Items.from_arrow(pa.array(labels)).to_dicts() == [{label: 1} for label in labels]


@pytest.mark.parametrize("large", [2**53, 2**60, -(2**60), 2**63 + 2048, 10**30])
def test_large_whole_numbers_stay_apart_from_their_neighbours(large):
    items = [{large: 1}, {large + 1: 1}, {str(large + 1): 1}, {0.5: 1}]
    together, apart = fed(Summary(), items), fed(Summary(), *([item] for item in items))
    for summary in (together, Summary.from_bytes(apart.to_bytes())):
        counts = {top["value"]: top["count"] for top in summary.estimate()["top"]}
        assert counts == {large + 1: 2, large: 1, 0.5: 1}
        assert summary.estimate()["sum"] == pytest.approx(3 * large)


def test_a_large_double_equals_the_same_whole_number():
    assert distinct(pa.array([2.0**60]), pa.array([2**60]), pa.array([repr(2.0**60)])) == 1


def test_labels_keeps_numbers_and_missing_words_as_text():
    items = Items.from_dicts([{1: 0.25, "1.0": 0.25, "NA": 0.25, "": 0.25}], labels=True)
    assert items.to_dicts() == [{"1": 0.25, "1.0": 0.25, "NA": 0.25}]


@pytest.mark.parametrize("missing", [None, math.nan, "", "NA", "NaN"])
def test_a_missing_value_is_absent_in_any_order(missing):
    for order in itertools.permutations([3, missing, 1, 2]):
        result = fed(Summary(), [{value: 1} for value in order]).estimate()
        assert (result["items"], result["count"], result["median"]) == (4, 3, 2)


@pytest.mark.parametrize("width", [2, 3, 8, 9, 40])
@pytest.mark.parametrize("kind", [int, float, "label {}".format])
def test_equal_values_of_one_item_are_added_together(width, kind):
    rng = np.random.default_rng(width)
    rows = [[kind(v) for v in rng.integers(0, 3, rng.integers(0, width + 1))] for _ in range(200)]
    probs = [[1 / 64] * len(row) for row in rows]
    expected = [{value: row.count(value) / 64 for value in row} for row in rows]
    assert Items.from_arrow(pa.array(rows), pa.array(probs)).to_dicts() == expected


def test_each_bad_row_is_left_out_alone_with_its_reason():
    rows = [
        ([1.0], [0.5], None),
        ([1.0], [1.5], "probability 1.5 is outside [0, 1]"),
        ([1.0, 2], [0.5, -0.1], "probability -0.1 is outside [0, 1]"),
        ([1.0, 2], [0.6, 0.43], "probabilities add up to 1.03, which is more than 1"),
        ([1.0, 2], [0.51, 0.51], None),
        ([1.0, 2], [0.5], "lists of unequal length: 2 values and 1 probability"),
        (None, [0.5], "lists of unequal length: 0 values and 1 probability"),
        ([-math.inf], [0.5], "the value is infinite"),
        ([1.0], [None], "the probability is missing"),
        ([1.0], [math.nan], "the probability is missing"),
        ([None], [None], None),
        ([], [], None),
    ]
    values, probs, reasons = zip(*rows, strict=True)
    # A slice, because Arrow's offsets then do not begin at zero.
    items, faults = Items.screen(pa.array([[9], *values])[1:], pa.array([[9], *probs])[1:])
    assert faults == {row: reason for row, reason in enumerate(reasons) if reason}
    assert items.to_dicts() == close([{1: 0.5}, {1: 0.5, 2: 0.5}, {}, {}])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Items.from_dicts([{1: 1}, {"inf": 1}]), "item 1: the value is infinite"),
        (lambda: Items.from_dicts({1: 1}), "found one dict"),
        (lambda: Items.from_dicts([3]), "dicts of value"),
        (lambda: Items.from_dicts([{1: "likely"}]), "dicts of value"),
        (lambda: Items.from_dicts([{(1, 2): 1}]), "numbers or text"),
        (lambda: Items.from_arrow(None), "expected a column, found a NoneType"),
        (lambda: Items.from_arrow(pd.DataFrame({"a": [1]})), "found a DataFrame"),
        (lambda: Items.from_arrow(7), "expected a column, found an int"),
        (lambda: Items.from_matrix([0.5, 0.5]), "a row of probabilities.* 1 dimension$"),
        (lambda: Items.from_matrix([[0.5]], ["a", "b"]), "expected 1 value, one"),
        (lambda: Items.from_dicts([{1: 1}]).with_truth([1, 2]), "expected 1 outcome, one"),
        (lambda: Items.from_matrix([[0.5, 0.5]], ["a"]), "expected 2 values"),
        (lambda: Items.from_arrow(pa.array([[1]])), "need lists of probabilities"),
        (lambda: Items.from_arrow(pa.array([[1]]), pa.array([1])), "both as lists"),
        (lambda: Items.from_arrow(pa.array([1]), pa.array([1, 1])), "expected 1 row of"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InvalidItem, match=message):
        build()


@pytest.mark.parametrize("neighbours", [[], [{"x": 0.5, "y": 0.25}]])
def test_rounding_past_one_is_forgiven_whatever_else_is_in_the_batch(neighbours):
    def read(item):
        return Items.from_dicts([item, *neighbours]).to_dicts()[0]

    assert read({"en": 1.00001}) == read({"en": 1 + 1e-15}) == read({"en": 1.02}) == {"en": 1}
    assert read({"a": 1.01, "b": 0.005}) == close({"a": 1.01 / 1.015, "b": 0.005 / 1.015})
    assert read({1: 0.5, "1": 0.5 + 1e-15}) == {1: 1}
    with pytest.raises(InvalidItem, match="more than 1"):
        read({"a": 1.015, "b": 0.015})
    with pytest.raises(InvalidItem, match="outside"):
        read({"a": 1.03})


def test_a_batch_shows_its_size():
    assert repr(Items.from_dicts([{1: 0.5, 2: 0.5}])) == "<Items: 1 item, 2 tuples>"


def test_from_matrix_names_columns_by_class():
    probs = np.array([[0.25, 0.75], [1, 0]], np.float32)
    assert Items.from_matrix(probs).to_dicts() == [{0: 0.25, 1: 0.75}, {0: 1}]
    assert Items.from_matrix(probs, np.array(["a", "b"])).to_dicts()[0] == {"a": 0.25, "b": 0.75}
    assert len(Items.from_matrix(np.empty((0, 3)))) == 0


def test_take_slice_concat_and_pickle_keep_items_whole():
    rng = np.random.default_rng(0)
    groups = [small_items(rng, 20), small_items(rng, 20, ["a", "b", 2.5, 2**60 + 1]), [], [{}]]
    dicts = [{v: p for v, p in item.items() if p} for group in groups for item in group]
    items = Items.concat([Items.from_dicts(group) for group in groups])
    order = rng.permutation(len(dicts))
    assert pickle.loads(pickle.dumps(items)).to_dicts() == dicts
    assert items.take(order).to_dicts() == [dicts[i] for i in order]
    assert items.slice(15, 99).to_dicts() == dicts[15:]


def test_an_item_may_not_have_endless_alternatives():
    values = pa.ListArray.from_arrays([0, 1_000_001], np.arange(1_000_001))
    probs = pa.ListArray.from_arrays([0, 1_000_001], np.zeros(1_000_001))
    assert Items.screen(values, probs)[1] == {0: "1,000,001 alternatives; the limit is 1,000,000"}


@pytest.fixture(params=["whole", "in pieces", "on disk"])
def any_size(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(converters, "_MAX_UNCHUNKED", 8)
        monkeypatch.setattr(converters, "_CHUNK", 16)
    if request.param == "on disk":
        monkeypatch.setattr(spill, "_IN_MEMORY", 300)


@pytest.mark.parametrize("width", [1, 3, 10])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("build", [Items.from_matrix, Items.from_arrow, to_items])
def test_a_batch_does_not_change_with_the_callers_arrays(any_size, build, kind, width):
    probs, values = np.full((100, width), 1 / 16, kind), np.tile(np.arange(width), (100, 1))
    items = build(probs, values[0]) if build == Items.from_matrix else build(values, probs)
    probs[:], values[:] = 0, 7
    assert items.to_dicts() == [dict.fromkeys(range(width), 1 / 16)] * 100


@pytest.mark.parametrize(
    "build",
    [
        Items.from_matrix,
        lambda probs, values: Items.from_matrix(probs.astype(float), values),
        lambda probs, values: Items.from_arrow(np.tile(values, (len(probs), 1)), probs),
        lambda probs, values: Items.from_dicts(dict(zip(values, p, strict=True)) for p in probs),
    ],
)
def test_single_precision_rounding_is_no_chance_of_absence(build):
    probs = np.tile(np.float32([0.1, 0.2, 0.7]), (1000, 1))
    result = fed(Summary(), build(probs, 1e6 + np.arange(3))).estimate()
    assert result["sum_stddev"] == pytest.approx(math.sqrt(440), rel=1e-6)
    assert (result["count"], result["count_stddev"]) == (1000, 0)


@pytest.mark.parametrize("width", [2, 10, 1000])
@pytest.mark.parametrize("kind", [np.float16, np.float32])
def test_a_softmax_is_surely_present_in_its_own_type(kind, width):
    scores = np.exp(np.random.default_rng(0).normal(0, 2, (300, width))).astype(kind)
    items = Items.from_matrix(scores / scores.sum(axis=1, keepdims=True))
    assert fed(Summary(["count"]), items).estimate()["count_stddev"] == 0


def test_a_real_shortfall_stays_whatever_is_beside_it():
    kept = [{1: 1 - 2**-24}, {1: 0.5, 2: 0.5 - 2**-21}, {1: 0.3, 2: 0.7 - 1e-9}]
    forgiven = {1: 0.5, 2: 0.5 - 2**-24}
    items = [*kept, forgiven, dict.fromkeys(range(9), 0.112)]
    together = Items.from_dicts(items).to_dicts()
    assert together == [Items.from_dicts([item]).to_dicts()[0] for item in items]
    assert together[:3] == kept
    assert sum(together[3].values()) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_names_its_columns(any_size, frame):
    scores = frame({"cat": [0.25] * 20, "dog": [0.5] * 20})
    assert Items.from_matrix(scores).to_dicts() == [{"cat": 0.25, "dog": 0.5}] * 20
    assert Items.from_matrix(scores, [5, 6]).to_dicts()[0] == {5: 0.25, 6: 0.5}


@pytest.mark.parametrize(
    "column", [list, np.array, pd.Series, pl.Series, lambda x: pa.chunked_array([x[:1], x[1:]])]
)
def test_a_column_may_come_from_any_library(column):
    assert Items.from_arrow(column(["a", "b"])).to_dicts() == [{"a": 1}, {"b": 1}]
    assert Items.from_arrow(column([3, 4]), column([0.5, 1.0])).to_dicts() == [{3: 0.5}, {4: 1}]
    lists = Items.from_arrow(column([["a", "b"], ["c", "a"]]), column([[0.5, 0.25]] * 2))
    assert lists.to_dicts() == [{"a": 0.5, "b": 0.25}, {"c": 0.5, "a": 0.25}]


@pytest.mark.parametrize("column", [list, pd.Series])
def test_a_column_may_mix_types(column):
    assert Items.from_arrow(column(["a", 1, None])).to_dicts() == [{"a": 1}, {1: 1}, {}]
    lists = Items.from_arrow(column([["a", 1], None]), column([[0.5, 0.25], []]))
    assert lists.to_dicts() == [{"a": 0.5, 1: 0.25}, {}]


def test_a_decimal_is_a_number_beside_any_other():
    values = [Decimal("1.50"), 1.5, Decimal("2.0"), 2, Decimal(10**30 + 1), Decimal("NaN")]
    found = Items.from_dicts({value: Decimal("0.5")} for value in values).to_dicts()
    assert found == [*({value: 0.5} for value in (1.5, 1.5, 2, 2, 10**30 + 1)), {}]
    labels = Items.from_dicts([{Decimal("1.5"): 1}, {Decimal("1.25"): 1}], labels=True)
    assert labels.to_dicts() == [{"1.5": 1}, {"1.25": 1}]
    with pytest.raises(InvalidItem, match="infinite"):
        Items.from_dicts([{Decimal("1e999999"): 1}])


def test_a_batch_in_pieces_is_the_same_batch(monkeypatch):
    rng = np.random.default_rng(1)
    dicts = small_items(rng, 90, ["a", "b", 2.5, 7])
    dicts[40] = dicts[77] = {"a": 1.5}
    columns = [list(item) for item in dicts], [list(item.values()) for item in dicts]
    truths, order = rng.choice(["a", "7", "x", None], 88), rng.integers(-88, 88, 50)

    def seen():
        items, faults = Items.screen(*columns)
        known = items.with_truth(truths)
        forms = [known, pickle.loads(pickle.dumps(known)), known.take(order)]
        forms += [known.slice(*ends) for ends in ((5, 70), (3, 4), (80, 200), (9, 9))]
        forms.append(Items.concat([known, Items.from_dicts(dicts[:2]), items]))
        results = [
            (len(x), x.tuples, x.to_dicts(), fed(TruthSketch(), x).estimate()) for x in forms
        ]
        return len([*items.chunks()]), [faults, results, known.presence.tolist()]

    whole = seen()
    monkeypatch.setattr(converters, "_MAX_UNCHUNKED", 8)
    monkeypatch.setattr(converters, "_CHUNK", 16)
    pieces = seen()
    assert whole[0] == 1 < pieces[0]
    assert pieces[1] == close(whole[1])
    monkeypatch.setattr(spill, "_IN_MEMORY", 300)
    assert seen() == pieces
    with pytest.raises(InvalidItem, match="item 40: "):
        Items.from_dicts(dicts)


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("names", [pa.array([1, 2]), pa.array(["a", None]).dictionary_encode()])
def test_a_batch_on_disk_travels_whole_and_needs_no_disk(monkeypatch, tmp_path, kind, names):
    probs = (np.arange(200).reshape(100, 2) / 512).astype(kind)
    values = pa.FixedSizeListArray.from_arrays(names.take([0, 1] * 100), 2)
    expected = Items.from_arrow(values, probs).to_dicts()
    monkeypatch.setattr(converters, "_MAX_UNCHUNKED", 8)
    monkeypatch.setattr(converters, "_CHUNK", 16)
    monkeypatch.setattr(spill, "_IN_MEMORY", 0)
    for folder, form in (
        (tmp_path, spill.SpilledChunk),
        (tmp_path / "missing", converters.RawItems),
    ):
        monkeypatch.setattr(spill.tempfile, "tempdir", str(folder))
        items = Items.from_arrow(values, probs)
        assert {type(part.source) for part in items.stored_chunks()} == {form}
        assert items.to_dicts() == pickle.loads(pickle.dumps(items)).to_dicts() == expected
        assert not list(tmp_path.iterdir())
