"""Corrected counts from the command line: what each way of reading does to the truth."""

import json

import numpy as np
import pytest

from probstream.pipelines import summarize
from probstream.pipelines.results.calibration_monitor import CalibrationMonitor
from probstream.pipelines.store import query
from probstream.sketches import Items, TruthSketch
from support.cli import call
from support.real_counts import CORRECTED, corrected_of, labelled_stream
from support.streams import fed
from support.truth import close


def corrected(entries):
    return {entry["value"]: [entry[field] for field in CORRECTED] for entry in entries}


@pytest.fixture
def jsonl(tmp_path):
    def write(*records):
        (path := tmp_path / "in.jsonl").write_text("".join(json.dumps(r) + "\n" for r in records))
        return path

    return write


def test_a_run_and_any_range_of_its_store_give_the_definition(jsonl, tmp_path):
    dicts, truths = labelled_stream(np.random.default_rng(0), 600, 0.3)
    path = jsonl(*({"time": n, "dist": dicts[n], "answer": truths[n]} for n in range(600)))
    flags = "--truth=answer", "--per-value"
    assert corrected(call("run", path, *flags).rows) == close(corrected_of(dicts, truths))
    store = tmp_path / "x.db"
    assert call("run", path, *flags, "--window=10s", "-o", store).code == 0
    rows = query(store, start=130, end=470, per_value=True).to_pylist()
    assert corrected(rows) == close(corrected_of(dicts[130:470], truths[130:470]))


@pytest.mark.parametrize(
    ("records", "options", "real"),
    [
        pytest.param(
            [("a", 0.9, "b"), ("b", 0.9, "b"), ("a", 0.9, "c"), ("a", 0.9, "None")],
            {},
            {"a": 0, "b": 2, "c": 1},
            id="top label",
        ),
        pytest.param(
            [(0, 0.9, "True"), (1, 0.9, "True"), (1, 0.9, "False")], {}, {"0": 1, "1": 2}, id="0, 1"
        ),
        pytest.param(
            [("no", 0.9, "yes"), ("yes", 0.9, "yes")], {}, {"no": 0, "yes": 2}, id="yes, no"
        ),
        pytest.param(
            [(["a", "b"], [0.9, 0.8], ["b", "c", "c"]), (["c", "a"], [0.9, 0.8], ["a", "b"])],
            {"independent": True},
            {"a": 1, "b": 2, "c": 1},
            id="independent",
        ),
        pytest.param(
            [(["a", "b"], [0.5, 0.4], "b"), (["a", "b"], [0.5, 0.4], "a"), (["a"], [0.5], "c")],
            {"where": "value=a"},
            {"a": 1},
            id="where",
        ),
        pytest.param(
            [(["a", "b"], [0.5, 0.4], [0, 1]), (["a", "b"], [0.5, 0.4], [1, 0])],
            {"where": "value=a", "truth": None, "occurred": "answer"},
            {"a": 1},
            id="occurred",
        ),
    ],
)
def test_where_all_is_checked_it_is_the_real_count(jsonl, records, options, real):
    path = jsonl(*(dict(zip(("value", "prob", "answer"), r, strict=True)) for r in records))
    rows = summarize(path, per_value=True, **{"truth": "answer"} | options).to_pylist()
    assert corrected(rows) == {value: [count] * 3 for value, count in real.items()}


def test_a_word_for_absent_that_is_a_class_counts_where_it_is_not_listed(jsonl):
    path = jsonl(*({"dist": {name: 0.5}, "answer": "None"} for name in ("None", "Mild")))
    rows = summarize(path, truth="answer", per_value=True).to_pylist()
    assert corrected(rows) == {"None": [2] * 3, "Mild": [0] * 3}


def test_the_table_and_the_warning_lead_to_the_corrected_count(jsonl):
    path = jsonl(*({"value": "a", "prob": 0.5, "y": 1 if n % 4 == 0 else None} for n in range(400)))
    done = call("run", path, "--occurred=y", "--format=table")
    assert "a (corrected 400.00, 387.58 to 400.00)" in done.stdout
    assert "for real counts, read `corrected` and its interval" in done.stderr
    assert (
        "95% interval" in call("run", path, "--occurred=y", "--format=table", "--per-value").stdout
    )


def sample_warning(probs, checked):
    items = Items.from_arrow(["a"] * len(probs), probs).with_truth(["a"] * len(probs), checked)
    return CalibrationMonitor(fed(TruthSketch(), items)).sample_warning()


def test_checked_items_that_are_no_random_sample_are_warned_of(jsonl):
    probs = np.random.default_rng(0).beta(0.4, 0.4, 1000)
    assert "the mean probability of 'a' is 0.9" in sample_warning(probs, probs > 0.9)
    assert "the model is less sure of them" in sample_warning(probs, abs(probs - 0.5) < 0.15)
    path = jsonl(*({"prob": p, "y": n % 2 if p > 0.9 else None} for n, p in enumerate(probs)))
    said = call("run", path, "--occurred=y").stderr
    assert "the checked items are no random sample" in said
    assert "read `corrected`" not in said


@pytest.mark.parametrize("shape", [0.005, 0.4, 50])
def test_a_random_sample_is_not(shape):
    rng = np.random.default_rng(1)
    draws = ((rng.beta(shape, 0.5, 1000), rng.random(1000) < 0.06) for _ in range(100))
    assert sum(bool(sample_warning(*draw)) for draw in draws) <= 1
