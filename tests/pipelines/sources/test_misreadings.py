"""Inputs that could be misread in silence, each with its right reading."""

import gzip
import json

import pytest

from probstream.pipelines.sources.limits import MAX_RECORD_BYTES
from support.reading import follow, lines


@pytest.mark.parametrize("copies", [1, 70], ids=["python", "arrow"])
def test_a_name_that_spells_infinity_is_a_label(read, copies):
    maps = [{"NA": 0.5, "owl": 0.25}, {"-inf": 0.5, "owl": 0.25}, {"2e2": 0.5, "1e999": 0.25}]
    items = [*maps[:2], {200: 0.5, "1e999": 0.25}]
    assert read(lines(*({"dist": dist} for dist in maps)) * copies).items == items * copies
    assert read("inf,well\n0.25,0.5\n", "--outcomes inf,well").items == [{"inf": 0.25, "well": 0.5}]


def test_an_infinite_cell_beside_a_class_called_none_moves_no_other_value(read):
    named = [{"dist": {"None": 0.5, label: 0.25}} for label in ("owl", "bat", "7", "elk")]
    reading = read(lines(*named, {"value": "inf", "prob": 1}))
    assert reading.items == [{"None": 0.5, label: 0.25} for label in ("owl", "bat", 7, "elk")]
    assert reading.reasons == {5: "the value is infinite"}


def test_a_class_name_and_a_missing_cell_are_told_apart_within_one_item(read):
    classes = "--classes None,Mild"
    pairs = read("a,pa,b,pb\n0,0.5,NA,NA\n1,0.5,NA,0.25\n", f"--value a,b --prob pa,pb {classes}")
    assert (pairs.items, pairs.tally.dropped) == ([{"None": 0.5}, {"Mild": 0.5}], 0.25)
    rows = read("id,value,prob\n1,,0.25\n1,0,0.5\n", f"--item id {classes}")
    assert rows.items == [{"None": 0.5}]


@pytest.mark.parametrize(
    ("text", "flags", "items"),
    [
        ("value,prob\nde,1.00002\nit,0.25\n", "", [{"de": 1}, {"it": 0.25}]),
        ("value,prob\nde,100.5\n", "--percent", [{"de": 1}]),
        ("value,prob\nde,0.00001\n", "--scores log", [{"de": 1}]),
        ("de,it\n1.01,0.5\n", "--outcomes de,it --independent", [{"de": 1}, {"it": 0.5}]),
        ("de,it\n1.01,0\n1.03,0\n", "--outcomes de,it", [{"de": 1}]),
    ],
)
def test_a_probability_just_over_one_is_rounding(read, text, flags, items):
    assert read(text, flags).items == items


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("np.int32(-7)", -7),
        ("numpy.float64(2.5)", 2.5),
        ("np.float64(nan)", None),
        ("np.str_('owl')", "owl"),
        ("np.str_('007')", "007"),
        ("np.True_", "true"),
        ("tensor(4.)", 4),
        ("tensor(4, device='cuda:0')", 4),
        ("array(4)", 4),
    ],
)
def test_a_numpy_or_torch_scalar_reads_the_same_alone_and_in_a_list(read, cell, value):
    rows = [f'"{cell}",np.float32(0.5)', f'"[{cell}]",[tensor(0.5)]', f'"{cell}",tensor(0.5)']
    items = read("\n".join(["value,prob", *rows])).items
    assert items == [{} if value is None else {value: 0.5}] * 3


@pytest.mark.parametrize("label", ["np.mean", "np.f()", "tensor(a b)", "array(3) of 4"])
def test_a_label_that_only_resembles_such_a_scalar_stays(read, label):
    assert read(f"value,prob\n{label},1\n").items == [{label: 1}]


def test_a_row_of_probabilities_that_equals_the_header_is_data(read):
    reading = read("0,1\n0.25,0.75\n0,1\n", "--outcomes 0,1")
    assert reading.items == [{0: 0.25, 1: 0.75}, {1: 1}]
    assert "equal the header" in reading.said
    assert len(read("0,1,2\n0,1,0\n0,1,2\n", "--outcomes 0,1,2").items) == 1


RECORDS = [{"value": "owl", "prob": 0.5}, {"value": "bat", "prob": 0.25}]
TEXTS = {
    "jsonl": (lines(*RECORDS), ""),
    "json": (json.dumps(RECORDS, indent=1), ""),
    "csv": ("value,prob\nowl,0.5\nbat,0.25\n", ""),
    "headless": ("owl,0.5\r\nbat,0.25\r\n", "--no-header --value 1 --prob 2"),
}
ITEMS = [{"owl": 0.5}, {"bat": 0.25}]


@pytest.mark.parametrize("hole", [1, 6, 50_001])
@pytest.mark.parametrize(("text", "flags"), TEXTS.values(), ids=TEXTS)
def test_records_after_a_hole_of_nuls_are_read(read, text, flags, hole):
    data = bytes(hole) + text.encode()
    reading = read(data, flags)
    assert (reading.items, reading.rejects) == (ITEMS, [])
    assert "NUL bytes" in reading.said
    assert read(gzip.compress(data), flags).items == ITEMS
    assert follow(data, flags, step=hole // 3 + 1, restart=True).outcome == reading.outcome


@pytest.mark.parametrize(("text", "flags"), TEXTS.values(), ids=TEXTS)
def test_nuls_between_lines_join_no_label(read, text, flags):
    data = text.encode().replace(b"\n", b"\n" + bytes(9))
    reading = read(data, flags)
    assert (reading.items, reading.rejects) == (ITEMS, [])
    assert follow(data, flags, step=4, restart=True).outcome == reading.outcome


@pytest.mark.parametrize(
    ("text", "flags", "reason"),
    [
        (lines({"values": [1], "probs": [0.5, 0.5]}), "", "1 value and 2 probabilities"),
        (lines({"dist": {"indices": [1], "values": []}}), "", "1 index and 0 values"),
        ("value\n1,2\n", "--separator , --skip-lines 0", "expected 1 cell,"),
    ],
)
def test_reasons_count_in_the_singular(read, text, flags, reason):
    assert reason in read(text, flags).rejects[0].reason


@pytest.mark.parametrize(
    ("hole", "encoding"), [(MAX_RECORD_BYTES + 3_000_001, "utf-8"), (20_002, "utf-16-be")]
)
def test_a_hole_may_be_longer_than_any_sample(read, hole, encoding):
    reading = read(bytes(hole) + lines(*RECORDS).encode(encoding))
    assert (reading.items, reading.rejects) == (ITEMS, [])


@pytest.mark.parametrize("copies", [1, 70])
def test_outcomes_that_differ_only_in_case_take_no_probability_from_each_other(read, copies):
    items = [{"q": 0.5, "Q": 0.25}, {"q": 0.25}, {"Q": 0.5}]
    records = [*items[:2], {"q": None, "Q": 0.5}]
    assert read(lines(*records) * copies, "--outcomes q,Q").items == items * copies
    nested = lines(*({"p": record} for record in records)) * copies
    assert read(nested, "--outcomes p.*").items == items * copies
