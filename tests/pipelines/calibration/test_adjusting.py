"""Adjusted counts undo a shift in the classes' shares, and are null where nothing could."""

import json
from pathlib import Path

import numpy as np
import pytest

from probstream.dashboard.api.endpoints import Api
from probstream.dashboard.api.params import Params
from probstream.pipelines import summarize
from probstream.pipelines.calibration import fit, load
from probstream.pipelines.errors import UsageError
from probstream.sketches import Items
from support.cli import call

CLASSES = ["cat", "dog", "fox"]
STORED = Path(__file__).parent / "stored"
CHANCE = 110
"""Three deviations of an adjusted count, by the sizes of the reference and of the sample."""
FLAGS = "--outcomes=cat,dog,fox", "--per-value"


def scores(sizes, seed):
    """A weak model's probabilities for that many items of each class, and those classes."""
    rng, true = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    odds = np.exp(rng.normal(size=(len(true), 3)) + 2 * (true[:, None] == np.arange(3)))
    return (odds / odds.sum(axis=1, keepdims=True)).round(9) * 0.999999, true


def write(name, probs, true):
    rows = (f"{a},{b},{c},{CLASSES[n]}\n" for (a, b, c), n in zip(probs, true, strict=True))
    Path(name).write_text("".join(["cat,dog,fox,answer\n", *rows]))
    return name


def column(rows, field):
    return [next(row[field] for row in rows if row["value"] == name) for name in CLASSES]


@pytest.fixture
def reference(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    probs, true = scores([700] * 3, 0)
    done = call(
        "calibrate", write("then.csv", probs, true), FLAGS[0], "--truth=answer", "-o=c.json"
    )
    assert done.code == 0, done.stderr
    return np.column_stack([probs[true == n].mean(axis=0) for n in range(3)])


def test_they_solve_the_reference_for_the_real_counts(reference):
    probs, true = scores(sizes := [1500, 400, 100], 1)
    rows = call("run", write("now.csv", probs, true), *FLAGS, "--adjust=c.json").rows
    solution = np.linalg.solve(reference, probs.sum(axis=0))
    assert column(rows, "adjusted") == pytest.approx(solution, abs=0.05)
    assert column(rows, "adjusted") == pytest.approx(sizes, abs=CHANCE)
    assert column(rows, "count")[0] < 1200

    both = {"adjust": "c.json", "calibration": "c.json", "outcomes": CLASSES}
    top = summarize("now.csv", **both).to_pylist()[0]["top"]
    assert column(top, "adjusted") == pytest.approx(sizes, abs=CHANCE)


def test_a_solution_just_outside_is_brought_within_and_one_far_outside_is_null(reference):
    near = np.tile(reference @ [1.01, 0, -0.01], (1000, 1))
    done = call("run", write("near.csv", near, [0] * 1000), *FLAGS, "--adjust=c.json")
    assert column(done.rows, "adjusted") == pytest.approx([1000, 0, 0], abs=0.01)
    assert "warning" not in done.stderr

    far = np.tile([0.98, 0.01, 0.01], (1000, 1))
    done = call("run", write("far.csv", far, [0] * 1000), *FLAGS, "--adjust=c.json")
    assert column(done.rows, "adjusted") == [None] * 3
    assert "no shares of the classes can explain the counts, so `adjusted` is null" in done.stderr


def test_absence_is_a_class_and_a_value_without_a_reference_is_null(tmp_path):
    items = Items.from_dicts([{1: 0.75}] * 50 + [{1: 0.25}] * 50).with_truth([1] * 50 + [0] * 50)
    (path := tmp_path / "c.json").write_text(fit(items).to_json())
    now = {"value": [1] * 99 + [2], "prob": [0.75] * 10 + [0.25] * 89 + [0.5]}
    rows = summarize(now, adjust=path, per_value=True).to_pylist()
    assert [row["adjusted"] for row in rows] == [pytest.approx(9.5), None]


def test_a_file_that_does_not_fit_is_refused(reference):
    same = Items.from_dicts([{"cat": 0.5}] * 40).with_truth(["cat", "no"] * 20)
    Path("blind.json").write_text(fit(same).to_json())
    for options, message in [
        ({"adjust": STORED / "version-2.json"}, "has no reference"),
        ({"adjust": "c.json", "calibration": "blind.json"}, "give it the same file"),
        ({"adjust": "c.json", "aggregates": "count"}, "add top"),
        ({"adjust": "blind.json"}, "cannot be told apart"),
    ]:
        with pytest.raises(UsageError, match=message):
            summarize("then.csv", outcomes=CLASSES, **options)
    fields = json.loads(Path("c.json").read_text())
    fields["reference"]["matrix"][0].pop()
    Path("c.json").write_text(json.dumps(fields))
    with pytest.raises(UsageError, match="is not a calibration"):
        load("c.json")


def test_the_stored_reference_still_adjusts():
    now = {"value": ["car"] * 100, "prob": [0.75] * 20 + [0.25] * 80}
    path = STORED / "version-2-reference.json"
    assert summarize(now, adjust=path, per_value=True)["adjusted"][0].as_py() == pytest.approx(20)


def test_the_dashboard_adjusts_what_a_store_has(reference):
    probs, true = scores([300, 100, 50], 2)
    rows = call("run", write("now.csv", probs, true), *FLAGS, "--adjust=c.json").rows
    assert call("run", "now.csv", FLAGS[0], "--top=1", "-ox.db").code == 0
    with Api("x.db", load("c.json").to_json()) as api:
        total = api.series(Params.parse([("label", "fox"), ("label", "yak")]))["total"]
        found = api.values(Params.parse([]))["rows"]
    assert column(found, "adjusted") == pytest.approx(column(rows, "adjusted"))
    cat, _, fox = column(rows, "adjusted")
    entries = [*total["top"], *total["labels"]]
    assert [entry["adjusted"] for entry in entries] == pytest.approx([cat, fox, None])
