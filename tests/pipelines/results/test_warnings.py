"""A question that cannot mean what the user meant gets a warning or a refusal."""

import json
from dataclasses import asdict
from pathlib import Path

import pytest

from probstream.pipelines.results import record_counts as tallies
from probstream.pipelines.results.record_counts import RecordCounts
from support.cli import call
from support.reading import decode, follow, lines, options, read_files

LISTS = {"values": ["oak", "elm"], "probs": [0.5, 0.25]}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lone(*truths):
    return [{"prob": 0.75, "t": truth} for truth in truths]


def listed(*truths):
    return [LISTS | {"t": truth} for truth in truths]


def run(records, flags="", command="run"):
    Path("in.jsonl").write_text(lines(*records))
    return call(command, "in.jsonl", *flags.split())


CASES = [
    (listed("Oak", "elm", "oak"), "--truth t", "nearest to 'Oak' is 'oak'"),
    (listed("Oak", "elm"), "--truth t --where values=oak --where values=elm", "is 'oak'"),
    (listed("tree_oak", "elm", "oak"), "--truth t", "nearest to 'tree_oak' is 'oak'"),
    (listed("fir", "elm", "oak"), "--truth t", "holds 'fir', which no record lists"),
    (lone(1, 2), "--truth t", "holds '2', which no record lists"),
    (listed("None", "other", "not_oak", "oak", ""), "--truth t", None),
    ([*listed("fir", "oak"), {"values": ["fir"], "probs": [0.5]}], "--truth t", None),
    (listed("elm", "oak"), "--truth t --where values=oak", None),
    ([{"spam": 0.5, "t": t} for t in ("spam", "ham")], "--outcomes spam --truth t", None),
    (lone(1, -1, 0, True, "no"), "--truth t", None),
    (lone(1, 1, None), "--occurred t", "all 2 known outcomes say that the one listed value"),
    (lone(0, 0, 0), "--truth t", "all 3 known outcomes say that no listed value"),
    (listed("elm", "elm"), "--truth t", "all 2 known outcomes say that 'elm' occurred"),
    (lone(1, 2, 1), "--occurred t", "--occurred holds '2'"),
    (lone("pos", "neg"), "--occurred t", "--occurred holds 'neg', 'pos'"),
    (lone(1, 0, -1), "--occurred t", None),
    (
        [{"value": 3, "prob": 0.5}, {"prob": 0.75}, {"value": "", "prob": 0.5}, {"prob": 9}],
        "--value value --prob prob",
        "a probability of 1.25 in all had no value",
    ),
    ([LISTS, {"values": [None, "oak"], "probs": [0.5, 0.5]}], "--where values=oak", "of 0.5 in"),
    ([{"value": 3}, {"value": None}], "", None),
    ([{"prob": 0}, {"prob": 0.0}, {"prob": 9}], "", "every probability is 0"),
    ([{"prob": 0}, {"prob": 0}, {"prob": 0.5}], "", None),
]


@pytest.mark.parametrize(("records", "flags", "said"), CASES)
def test_each_reader_warns_alike_at_any_batch_size(records, flags, said):
    text = lines(*records)
    Path("in.jsonl").write_text(text)
    warnings = read_files("in.jsonl", flags=flags).tally.warnings(options(flags))
    assert [said in warning for warning in warnings.values()] == [True] * bool(said)
    for reading in (
        read_files("in.jsonl", flags=flags, block_bytes=16),
        follow(text.encode(), flags, step=16),
        decode(text.encode().splitlines(), flags, step=1),
    ):
        stored = json.loads(json.dumps(asdict(reading.tally)))
        assert RecordCounts(**stored).warnings(options(flags)) == warnings


def test_the_command_line_prints_them():
    said = run([{"value": "oak", "prob": 0, "t": "OAK"}], "--truth t").stderr
    assert "warning: every probability is 0" in said
    assert "nearest to 'OAK' is 'oak'" in said
    assert "read 1 record: 1 used" in said


def test_with_too_many_values_to_keep_no_truth_is_called_unlisted():
    tally, many = RecordCounts(), [f"v{n}" for n in range(tallies.SET_LIMIT + 1)]
    tally.add(RecordCounts(unlisted_truths=["v999"]))
    assert tally.warnings(options()) != {}
    tally.add(RecordCounts(listed_values=many))
    assert tally.warnings(options()) == {}


@pytest.mark.parametrize(
    ("yes", "no"), [(True, False), ("True", "False"), ("YES", "no"), (1.0, 0.0), (1, -1)]
)
@pytest.mark.parametrize("flags", ["", "--labels", "--classes ham,spam"])
def test_a_yes_or_no_is_the_truth_of_a_binary_classifier(yes, no, flags):
    if no == -1 and "classes" in flags:
        no = 0  # A class number that has no name cannot be read.
    records = [{"prob": 0.75, "t": yes}, {"prob": 0.5, "t": no}]
    Path("in").write_text(lines(*records))
    reading = read_files("in", flags=f"--truth t {flags}")
    assert (len(reading.tally.truth_classes), reading.tally.warnings(options())) == (2, {})
    if not flags:
        assert run(records, "--truth t").rows[0]["brier"] == pytest.approx((0.25**2 + 0.5**2) / 2)


@pytest.mark.parametrize(
    ("flags", "truth", "value"),
    [("", False, 0), ("--classes No,Yes", "yes", "Yes"), ("--classes Yes,No", "yes", None)],
)
def test_it_names_a_class_of_a_vector_unless_that_could_be_the_wrong_one(flags, truth, value):
    (row,) = run([{"probs": [0.25, 0.75], "t": truth}], f"--truth t {flags}").rows
    assert [one["value"] for one in row["top"] if one["observed"]] == [value] * (value is not None)


@pytest.mark.parametrize("other", [2, -1])
@pytest.mark.parametrize("command", ["run", "calibrate"])
def test_codes_that_leave_one_class_are_refused(command, other):
    outcome = run(lone(1, other) * 30, "--occurred t -o out.jsonl", command)
    assert (outcome.code, f"--occurred holds '{other}'" in outcome.stderr) == (1, True)


def test_calibrate_refuses_a_truth_of_one_class():
    outcome = run(lone(0) * 30, "--occurred t -o out.jsonl", "calibrate")
    assert (outcome.code, "one class cannot be fitted" in outcome.stderr) == (1, True)
    assert not Path("out.jsonl").exists()


def test_an_alternative_that_was_filtered_out_and_occurred_is_a_known_outcome():
    (row,) = run(listed([1, 0], [0, 1]), "--occurred t --where values=oak").rows
    assert (row["checked"], row["top"][0]["observed"]) == (2, 1)
