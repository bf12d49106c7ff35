"""The record shapes and column flags."""

import pytest

from probstream.pipelines.errors import UsageError
from support.reading import lines, options, read_files
from support.reference import reference_file


def test_the_four_shapes_need_no_flags_and_may_be_mixed(read):
    text = lines(
        {"time": "1970-01-01T00:00:03Z", "key": "eu", "values": ["a", "b"], "probs": [0.2, 0.7]},
        {"time": 3.5, "dist": {"a": 0.2, "b": 0.7}},
        {"time": 4, "dist": [{"label": "a", "score": 0.2}]},
        {"time": 5, "value": 21.5, "prob": 0.9},
    )
    assert read(text, timed=True).events == [
        (3, "eu", {"a": 0.2, "b": 0.7}),
        (3.5, None, {"a": 0.2, "b": 0.7}),
        (4, None, {"a": 0.2}),
        (5, None, {21.5: 0.9}),
    ]


@pytest.mark.parametrize("copies", [1, 100], ids=["python", "arrow"])
@pytest.mark.parametrize(
    ("record", "flags", "items"),
    [
        ({"value": 3}, "", [{3: 1}]),
        ({"values": [3, 4]}, "", [{3: 1}, {4: 1}]),
        ({"prob": 0.5}, "", [{1: 0.5}]),
        ({"value": None, "prob": 0.5}, "", [{}]),
        ({"values": None, "probs": None}, "", [{}]),
        ({"values": [], "probs": []}, "", [{}]),
        ({"values": [1, None], "probs": [0.5, 0.25]}, "", [{1: 0.5}]),
        ({"value": "1.0", "prob": "0.5"}, "", [{1: 0.5}]),
        ({"value": "007", "prob": "25%"}, "", [{"007": 0.25}]),
        ({"value": "2026-01-05", "prob": 1}, "", [{"2026-01-05": 1}]),
        ({"value": "[UNK]", "prob": 1}, "", [{"[UNK]": 1}]),
        ({"value": True}, "", [{"true": 1}]),
        ({"value": 1.0, "prob": 50}, "--labels --percent", [{"1": 0.5}]),
        ({"value": 1, "prob": 0.5}, "--certain", [{1: 1}]),
        ({"values": [1, 2], "probs": [0.9, 0.8]}, "--independent", [{1: 0.9}, {2: 0.8}]),
        ({"dist": {"a": 0.9, "b": 0.8}}, "--independent", [{"a": 0.9}, {"b": 0.8}]),
        ({"dist": {}}, "", [{}]),
        ({"dist": None}, "", [{}]),
        ({"dist": {"a": 0.5, "b": None}}, "", [{"a": 0.5}]),
        ({"dist": [["a", 0.5], [2, 0.25]]}, "", [{"a": 0.5, 2: 0.25}]),
        ({"dist": [{"Name": "a", "Confidence": 50, "box": [1]}]}, "--percent", [{"a": 0.5}]),
        ({"x": 0.25, "y": 0.5}, "--outcomes x,y=7", [{"x": 0.25, 7: 0.5}]),
        ({"a": {"b": {"c": 3}, "P": 0.5}}, "--value a.b.c --prob a.p", [{3: 0.5}]),
        ({"a.b": 3}, "--value a.b", [{3: 1}]),
        (
            {"d": [{"c": 1, "s": 0.5}, {"c": 2, "s": 0.5}]},
            "--value d.c --prob d.s",
            [{1: 0.5, 2: 0.5}],
        ),
    ],
)
def test_a_record_gives_the_same_items_by_either_parser(read, record, flags, items, copies):
    assert read(lines(record) * copies, flags).items == items * copies


@pytest.mark.parametrize("copies", [1, 100], ids=["python", "arrow"])
@pytest.mark.parametrize(
    ("record", "reason"),
    [
        ({"value": 1, "prob": 25}, "outside [0, 1]; for percentages give --percent"),
        ({"values": [1, 2], "probs": [2.5, -1.5]}, "logits"),
        ({"values": [1, 2], "probs": [0.9, 0.8]}, "--independent"),
        ({"values": [1, 2], "probs": [0.5]}, "2 values and 1 probability"),
        ({"value": 1, "prob": None}, "probability is missing"),
        ({"value": 1}, "probability is missing"),
        ({"value": 1, "prob": "high"}, "'high' is not a number"),
        ({"value": 1, "prob": True}, "'true' is not a number"),
        ({"value": float("inf"), "prob": 1}, "infinite"),
        ({"value": {"a": 1}, "prob": 1}, "list or object"),
        ({"key": [1], "value": 1, "prob": 1}, "list or object"),
        ({"dist": 5}, "expected a map"),
        ({"dist": 5.0}, "found '5';"),
        ({"dist": [{"label": "a"}]}, "a label and a score"),
        ({"other": 1}, "none of the fields"),
    ],
)
def test_a_bad_record_is_rejected_alone(read, record, reason, copies):
    good = lines({"value": 2, "prob": 0.5})
    reading = read(good + lines(record) * copies + good)
    assert reading.items == [{2: 0.5}] * 2
    assert list(reading.reasons) == list(range(2, copies + 2))
    assert all(reason in reject.reason for reject in reading.rejects)
    assert reading.rejects[0].record == lines(record).strip()


def test_keys_stay_as_written_and_numbers_have_one_spelling(read):
    assert read("key,value\nNA,1\n007,1\n1.0,1\nnull,1\n,1\n").keys == [
        "NA",
        "007",
        "1.0",
        "null",
        None,
    ]
    keys = [1, 1.0, "1.0", True, 2**63 + 1, 0.5, "2026-01-05", None]
    reading = read(lines(*({"key": key, "value": 1} for key in keys)))
    assert reading.keys == ["1", "1", "1.0", "true", str(2**63 + 1), "0.5", "2026-01-05", None]


def test_different_parts_never_make_the_same_key(read):
    reading = read('a,b,value\n"x,y",z,1\nx,"y,z",1\nx,,1\n', "--key a,b")
    assert reading.keys == ['"x,y",z', 'x,"y,z"', "x,"]


def test_large_integers_stay_apart_beside_fractions(read):
    values = [0.5] * 100 + [2**53 + 1, 2**53]
    assert read(lines(*({"value": value} for value in values))).items[100:] == [
        {2**53 + 1: 1},
        {2**53: 1},
    ]


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--where n=1", [1, 2]),
        ("--where n=1.0", [1, 2]),
        ("--where n=001", [3]),
        ("--where n=", [4]),
        ("--where s=a --where s=b", [1, 2, 3]),
        ("--where s=a --where n=1", [1]),
    ],
)
def test_where(read, flags, kept):
    reading = read("n,s,value\n1,a,1\n1.00,b,2\n001,a,3\n,c,4\n", flags)
    assert reading.items == [{value: 1} for value in kept]
    assert reading.tally.filtered == 4 - len(kept)


def test_a_filtered_row_is_not_judged(read):
    reading = read("type,value,prob\nbin,1,0.5\npoint,NA,6.2\n", "--where type=bin")
    assert (reading.items, reading.rejects) == ([{1: 0.5}], [])


def test_neighbouring_rows_make_an_item_that_stands_or_falls_whole(read):
    rows = ["1,a,1,0.5", "1,a,2,0.5", "1,b,1,0.5", "2,b,1,0.5", "2,b,2,x", ",b,1,1", "1,a,3,0.1"]
    reading = read("\n".join(["id,key,value,prob", *rows]), "--item id")
    assert reading.items == [{1: 0.5, 2: 0.5}, {1: 0.5}, {3: 0.1}]
    assert reading.keys == ["a", "b", "a"]
    assert list(reading.reasons) == [5, 6, 7]
    assert "in this row's --item" in reading.reasons[5]


def test_an_item_whose_rows_lie_apart_is_pointed_out(read):
    assert "sort the file" in read("id,value,prob\n1,a,.5\n2,a,.5\n1,b,.5\n", "--item id").said


def test_empty_outcomes(read):
    reading = read("a,b\n0.5,\nNA,NA\n", "--outcomes a,b")
    assert (reading.items, reading.reasons) == ([{"a": 0.5}], {3: "the probability is missing"})
    assert "read as 0" in reading.said


def test_the_columns_used_are_named(read):
    assert (
        "columns used: key=Key value=x prob=Prob" in read("Key,x,Prob\na,1,1\n", "--value x").said
    )
    assert "every value is 1" in read("label,prob\na,1\n").said


@pytest.mark.parametrize("name", ["confidence", "Score", "p", "det_conf", "Probability (%)"])
def test_a_column_like_a_probability_is_never_passed_over_in_silence(read, name):
    text = f"value,{name}\n1,0.5\n"
    assert f"--prob {name}" in read(text).said
    assert "warning" not in read(text, "--certain").said


def test_nor_is_one_that_first_appears_far_into_a_file(read):
    head = lines({"value": 1}) * 5000
    assert "--prob score" in read(head + lines({"value": 1, "score": 0.5})).said
    reading = read(head + lines({"value": 1, "prob": 0.5, "Key": "a"}))
    assert reading.events[-1] == (None, "a", {1: 0.5})
    assert "only some records have a probability" in reading.said


def test_percent_on_plain_probabilities_is_questioned(read):
    assert "is --percent right" in read("prob\n" + "0.5\n" * 30, "--percent").said


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("a,b\nx,y\n", "", "no value or probability column.*--value.*a, b"),
        ("value,b\nx,y\n", "--key region", r"no column 'region' \(--key\).*value, b"),
        ('{"speed": 1}\n', "--value sped", "did you mean 'speed'"),
        ("value,value\n1,2\n", "", "2 columns go by the name"),
        ("1,0.5\n2,0.5\n", "--value 1 --prob 3", "no column '3'"),
        ("7,0.5\n8,0.5\n", "", "--no-header"),
        ("name,kind\nx,y\n5,value\n", "", "name, kind"),
    ],
)
def test_a_missing_column_stops_before_any_work(read, text, flags, message):
    with pytest.raises(UsageError, match=message):
        read(text, flags)


def test_time_is_needed_only_for_windows(read):
    assert read("time,value\nsoon,1\n").items == [{1: 1}]
    with pytest.raises(UsageError, match=r"no time column.*--time"):
        read("value\n1\n", timed=True)


@pytest.mark.parametrize(
    "flags",
    [
        "--dist d --value v",
        "--outcomes a --prob p",
        "--item i --independent",
        "--where x",
        "--where x!=1",
        "--timezone Mars/Olympus",
        "--timezone ../etc",
        "--encoding hex",
        "--separator ab",
        "--time-format yyyy-MM-dd",
        "--time-format %Q",
        "--skip-lines=-1",
    ],
)
def test_flags_that_make_no_sense_are_refused(flags):
    with pytest.raises(UsageError, match=flags.split()[0].partition("=")[0]):
        options(flags)


def test_real_match_forecasts():
    path = reference_file("data/538-world-cup.csv")
    items = read_files(path, flags="--outcomes prob1=home,probtie=draw,prob2=away").items
    assert len(items) == 176
    assert sum(item.get("draw", 0) for item in items) == pytest.approx(36.920342, abs=1e-4)


def test_real_binned_forecasts():
    flags = '--where type=Bin --where "target=1 wk ahead" --item location,target --key location'
    path = reference_file("data/flusight-ili-bins.csv")
    reading = read_files(path, flags=f"{flags} --value bin_start_incl --prob value")
    assert (len(reading.events), reading.keys[0]) == (11, "US National")
    assert sum(v * p for v, p in reading.items[0].items()) == pytest.approx(6.204297, abs=1e-3)


def test_real_fire_detections():
    flags = '--time acq_date,acq_time --time-format "%Y-%m-%d %H%M" --value frp --prob confidence'
    path = reference_file("data/firms-modis-fires.csv")
    reading = read_files(path, flags=f"{flags} --percent", timed=True)
    assert (len(reading.events), reading.times[0]) == (27_381, 1537576500)
    assert sum(sum(item.values()) for item in reading.items) == pytest.approx(18707.32)
