"""The shapes and scales in which models give their scores."""

import json
import math

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from probstream.pipelines.errors import UsageError
from probstream.sketches import Items
from support.reading import decode, follow, lines, options, read_files

TOP = "a,pa,b,pb\nowl,0.5,bat,0.25\nbat,0.75,,\n"
TOP_ITEMS = [{"owl": 0.5, "bat": 0.25}, {"bat": 0.75}]


@pytest.mark.parametrize(
    "flags", ["--value a,b --prob pa,pb", "--value a --prob pa --value b --prob pb"]
)
def test_top_k_in_pairs_of_columns(read, flags):
    assert read(TOP, flags).items == TOP_ITEMS
    records = [{"a": "owl", "pa": 0.5, "b": "bat", "pb": 0.25}, {"a": "bat", "pa": 0.75}]
    assert decode(lines(*records).encode().splitlines(), flags).items == TOP_ITEMS


def test_a_name_that_holds_a_comma_goes_first(read):
    assert read('a,b,"a,b",p\n1,2,3,0.5\n', "--value a,b --prob p").items == [{3: 0.5}]
    with pytest.raises(UsageError, match="in pairs"):
        read(TOP, "--value a,b --prob pa")


@pytest.mark.parametrize("copies", [1, 100], ids=["python", "arrow"])
@pytest.mark.parametrize(
    ("record", "flags", "items"),
    [
        ({"probs": [0.75, 0.25]}, "", [{0: 0.75, 1: 0.25}]),
        ({"dist": [0.75, 0.25]}, "", [{0: 0.75, 1: 0.25}]),
        ({"probs": "[0.75 0.25]"}, "--classes no,yes", [{"no": 0.75, "yes": 0.25}]),
        ({"probs": [0.75]}, "--classes no,yes", [{"yes": 0.75}]),
        ({"probs": [0.75, 0.5]}, "--independent", [{0: 0.75}, {1: 0.5}]),
        ({"prob": {"type": 1, "values": [0.75, 0.25]}}, "", [{0: 0.75, 1: 0.25}]),
        ({"prob": {"type": 0, "size": 9, "indices": [4], "values": [1]}}, "", [{4: 1}]),
        ({"dist": {"x": None, "indices": [4], "values": [1]}}, "", [{4: 1}]),
        ({"value": 1, "prob": 0.5}, "--classes None,Some", [{"Some": 0.5}]),
        ({"value": 0, "prob": 0.5}, "--classes None,Some", [{"None": 0.5}]),
        ({"dist": {"None": 0.75, "Mild": 0.25}}, "", [{"None": 0.75, "Mild": 0.25}]),
        ({"None": 0.75, "NA": 0.25}, "--outcomes None,NA", [{"None": 0.75, "NA": 0.25}]),
        ({"c_1": 0.5, "c_2": 0.25, "cx": 9}, "--outcomes c_*", [{"c_1": 0.5, "c_2": 0.25}]),
        ({"s": {"a": 0.5, "b": 0.25}}, "--outcomes s.*,s.b=z", [{"z": 0.25, "a": 0.5}]),
        ({"key": 1, "a": 0.5}, "--outcomes *", [{"a": 0.5}]),
        ({"value": 1, "prob": 50}, "--scores percent", [{1: 0.5}]),
        ({"value": 1, "prob": math.log(0.25)}, "--scores log", [{1: 0.25}]),
        ({"dist": [{"token": "a", "logprob": -0.0}]}, "--scores log", [{"a": 1}]),
        ({"probs": [1000, 1000 + math.log(3)]}, "--scores logit", [{0: 0.25, 1: 0.75}]),
        ({"prob": math.log(3)}, "--scores logit", [{1: 0.75}]),
        ({"probs": [0, -math.log(3)]}, "--scores logit --independent", [{0: 0.5}, {1: 0.25}]),
    ],
)
def test_a_shape_gives_the_same_items_by_either_parser(read, record, flags, items, copies):
    reading = read(lines(record) * copies, flags)
    assert (reading.items, reading.tally.dropped) == (items * copies, 0)


@pytest.mark.parametrize(
    ("record", "flags", "reason"),
    [
        ({"probs": [0.5, 0.25, 0.25]}, "--classes a,b", "3 probabilities, but --classes names 2"),
        ({"value": 2, "prob": 1}, "--classes a,b", "class '2' has no name"),
        ({"prob": 2.5}, "--scores log", "--scores logit"),
        ({"probs": [1, None]}, "--scores logit", "missing"),
        ({"probs": [1, math.inf]}, "--scores logit", "missing"),
    ],
)
def test_what_does_not_fit_the_shape_is_rejected(read, record, flags, reason):
    reading = read(lines({"probs": [0]}, record), flags)
    assert len(reading.items) == 1
    assert reason in reading.reasons[2]


def test_softmax_runs_over_the_rows_of_an_item(read):
    text = "id,value,prob\n1,a,2\n1,b,2\n2,a,0\n"
    assert read(text, "--item id --scores logit").items == [{"a": 0.5, "b": 0.5}, {"a": 0.5}]


def test_classes_may_come_from_a_file(tmp_path):
    (path := tmp_path / "names.txt").write_text("cat, big\r\ndog\n\n")
    assert options(f"--classes @{path}").classes == ("cat, big", "dog")
    with pytest.raises(UsageError, match="cannot read"):
        options(f"--classes @{path}x")


def test_dense_and_sparse_vectors_in_parquet(tmp_path):
    dense = {"type": 1, "size": None, "indices": None, "values": [0.75, 0.25]}
    sparse = {"type": 0, "size": 2, "indices": [0], "values": [1.0]}
    pq.write_table(pa.table({"probability": [dense, sparse]}), path := tmp_path / "a")
    for flags in ("", "--dist probability"):
        reading = read_files(path, flags=f"{flags} --classes no,yes")
        assert reading.items == [{"no": 0.75, "yes": 0.25}, {"no": 1}]


@pytest.mark.parametrize("flags", ["", "--value label --prob score"])
def test_a_list_of_label_and_score_lists(read, flags):
    top = [{"label": "a", "score": 0.75}, {"label": "b", "score": 0.25}]
    for text in (json.dumps([top, top[:1]], indent=1), lines(top, top[:1])):
        assert read(text, flags).items == [{"a": 0.75, "b": 0.25}, {"a": 0.75}]


def test_lists_whose_scores_cannot_exclude_each_other_stay_apart(read):
    boxes = [[{"label": "a", "score": 0.75}, {"label": "b", "score": 0.5}]]
    assert read(json.dumps(boxes), "--value label --prob score").items == [{"a": 0.75}, {"b": 0.5}]


@pytest.mark.parametrize("text", ["[[0.75, 0.25], [0, 1]]", "[0.75, 0.25]\n[0, 1]\n"])
def test_vectors_with_nothing_around_them(read, text):
    assert read(text).items == [{0: 0.75, 1: 0.25}, {1: 1}]


def test_log_probabilities_are_not_taken_for_zeros(read):
    with pytest.raises(UsageError, match="--scores log"):
        read("value,prob\na,0.0\nb,-0.5\n")
    with pytest.raises(UsageError, match="--scores log"):
        read(lines({"dist": {"a": 0}}, {"dist": {"a": -0.5, "b": -1}}))
    with pytest.raises(UsageError, match="--scores log"):
        follow(b"logprob\n0\n-0.5\n", "--prob logprob")
    assert len(follow(b"prob\n-0.5\n0.5\n", step=10).items) == 1
    assert len(read("value,prob\na,0\nb,-1\n").rejects) == 1


def test_an_outcome_that_a_wildcard_meets_too_late_is_pointed_out(tmp_path):
    (path := tmp_path / "a").write_text(lines({"c1": 0.5}) * 3000 + lines({"c1": 0.5, "c2": 0.5}))
    assert "'c2' first appears too late" in read_files(path, flags="--outcomes c*").said


def test_what_a_cell_called_none_drops_is_counted(read):
    records = [{"value": "None", "prob": 0.5}, {"dist": {"None": 1}}, {"value": "NA", "prob": 7}]
    reading = read(text := lines(*records, {"value": "NA", "prob": 0.25}, {"dist": {"1": 1}}))
    assert (reading.items, reading.tally.dropped) == ([{}, {"None": 1}, {}, {1: 1}], 0.75)
    assert read(text, "--labels").tally.dropped == 0
    assert "--labels" in decode(text.encode().splitlines()).said


def test_a_class_called_none_leaves_the_numbers_beside_it_numbers(read):
    maps = [{"None": 0.5, "1": 0.25, "1.0": 0.125, "": 0.125}, {"1": 1}, {"NA": 0.5, "inf": 0.5}]
    reading = read(lines(*({"dist": dist} for dist in maps), {"value": "None", "prob": 0.5}))
    assert reading.items == [{"None": 0.5, 1: 0.375}, {1: 1}, maps[2], {}]
    assert (reading.reasons, reading.tally.dropped) == ({}, 0.5)
    wide = read("None,1\n0.5,0.5\n,1\n", "--outcomes None,1")
    assert wide.items == [{"None": 0.5, 1: 0.5}, {1: 1}]


@pytest.mark.parametrize("flags", ["--prob a", "--outcomes a,b", "--prob list"])
def test_single_precision_is_not_widened_on_the_way(tmp_path, monkeypatch, flags):
    cells, seen, screen = np.full(2, 0.25, np.float32), [], Items.screen
    pq.write_table(pa.table({"a": cells, "b": cells, "list": [cells] * 2}), path := tmp_path / "a")
    monkeypatch.setattr(Items, "screen", lambda *args: seen.append(args[1].type) or screen(*args))
    assert len(read_files(path, flags=flags).items) == 2
    assert seen == [pa.large_list(pa.float32())]
