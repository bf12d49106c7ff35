"""The map against its formula, the fit against known distortions, and the command."""

import csv
import json
import time
from pathlib import Path

import numpy as np
import pytest

from probstream.pipelines.calibration import Calibration, fit, holdout, load
from probstream.pipelines.errors import UsageError
from probstream.sketches import Items, TruthSketch
from support.cli import call
from support.reference import reference_file
from support.results import sql
from support.streams import fed
from support.truth import close

STORED = Path(__file__).with_name("stored") / "version-1.json"
STORED_2 = STORED.with_name("version-2.json")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def distorted(count, classes=3, power=2.0, seed=0):
    """What an overconfident model that favours class 0 says, and what occurs (last: none)."""
    rng = np.random.default_rng(seed)
    real = rng.dirichlet(np.ones(classes + 1) * min(1, 4 / classes), count)
    said = real**power * np.append(power, np.ones(classes))
    outcomes = (real.cumsum(axis=1) < rng.random((count, 1))).sum(axis=1)
    return (said / said.sum(axis=1, keepdims=True))[:, :-1], outcomes


def save(name, probs, outcomes):
    with Path(name).open("w", newline="") as file:
        names = [*(f"c{n}" for n in range(probs.shape[1])), "None"]
        rows = ([*row, names[n]] for row, n in zip(probs.tolist(), outcomes, strict=True))
        csv.writer(file).writerows([[*names[:-1], "real"], *rows])
    return name, "--outcomes", "c*", "--truth", "real"


def test_a_stored_calibration_gives_its_formula():
    dicts = [{"car": 0.25, 3: 0.25, "other": 0.25}, {"car": 0.5, "bus": 0.5}, {"bus": 0.0}, {}]
    assert load(STORED).apply(Items.from_dicts(dicts)).to_dicts() == close(
        [
            {"car": 4 / 9, 3: 1 / 9, "other": 2 / 9},
            {"car": 2 / 3, "bus": 1 / 3},
            {"bus": 1 / 11},
            {},
        ]
    )


def test_version_2_also_has_a_floor_under_absence():
    items = Items.from_dicts([{"car": 0.36, "bus": 0.64}, {"bus": 0.0}])
    assert load(STORED_2).alternatives == (1, 2)
    assert load(STORED_2).apply(items).to_dicts() == close(
        [{"car": 1.2 / 2.2, "bus": 0.8 / 2.2}, {"bus": 1 / 11}]
    )


@pytest.mark.parametrize("path", [STORED, STORED_2])
def test_a_stored_calibration_keeps_the_text_that_checkpoints_and_stores_compare(path):
    assert load(path).to_json() == path.read_text()


def test_version_1_keeps_its_digest():
    assert load(STORED).digest == "0a534ed423db"


def test_very_many_biases_take_little_time():
    biases = {f"v{n}": 0.0 for n in range(200_000)} | {"7": np.log(3), "NA": 1.0, "inf": 1.0}
    Path("cal.json").write_text(Calibration(biases=biases).to_json())
    Path("a.csv").write_text("value,prob\n7.0,0.5\nv199999,0.5\n0,0.5\n")
    began = time.process_time()
    (row,) = call("run", "a.csv", "--calibration=cal.json").rows
    assert row["count"] == pytest.approx(1.75)
    assert time.process_time() - began < 8


@pytest.mark.parametrize("classes", [1, 3])
@pytest.mark.parametrize("decimals", [2, 4])
def test_rounded_scores_calibrate_about_as_well_as_unrounded_ones(classes, decimals):
    def figures(rounded):
        fitted, other = (
            Items.from_matrix(rounded(probs)).with_truth(outcomes)
            for probs, outcomes in (distorted(8000, classes, 6, seed) for seed in (0, 1))
        )
        return fed(TruthSketch(), fit(fitted).apply(other)).estimate()

    exact, rounded = figures(lambda probs: probs), figures(lambda probs: probs.round(decimals))
    assert rounded["brier"] < 1.05 * exact["brier"]
    counts = [{v["value"]: v["checked_count"] for v in one["values"]} for one in (exact, rounded)]
    assert counts[1] == pytest.approx(counts[0], rel=0.02)


@pytest.mark.parametrize(
    ("dicts", "truth"),
    [
        ([{"a": 0.5}, {"b": 0.5}], ["a", "b"]),
        ([{"a": 0.5}, {"b": 0.5}], ["b", "a"]),
        ([{"a": 0.5, "b": 0.25}] * 2, ["a", "a"]),
    ],
)
def test_a_truth_of_one_class_is_not_fitted(dicts, truth):
    with pytest.raises(ValueError, match="every known outcome is the same"):
        fit(Items.from_dicts(dicts * 20).with_truth(truth * 20))


def test_a_value_listed_twice_gets_the_floor_once():
    items = Items.from_arrow([["a", "a"]], [[0.0, 0.0]])
    assert Calibration(floor=0.01).apply(items).to_dicts() == close([{"a": 0.02 / 1.02}])


def test_the_fit_undoes_a_known_distortion_and_matches_each_count():
    probs, outcomes = distorted(20_000)
    items = Items.from_matrix(probs).with_truth(outcomes)
    fitted = fit(items)
    assert fitted.slope == pytest.approx(0.5, abs=0.02)
    assert fitted.biases["0"] - fitted.biases["1"] == pytest.approx(-np.log(2) / 2, abs=0.06)
    assert fitted.floor == 0
    for value in fed(TruthSketch(), fitted.apply(items)).estimate()["values"]:
        assert value["checked_count"] == pytest.approx(value["observed"], abs=1)


def test_what_was_called_impossible_and_occurred_gets_a_floor():
    probs, outcomes = distorted(3000, power=4)
    items = Items.from_matrix(np.floor(probs * 100) / 100).with_truth(outcomes)
    fitted = fit(items)
    assert fitted.floor > 0
    assert all(
        abs(v["z"]) < 0.1
        for v in fed(TruthSketch(), fitted.apply(items)).estimate()["values"]
        if v["checked_count"] or v["observed"]
    )


def test_a_large_input_is_sampled_evenly(monkeypatch):
    monkeypatch.setattr(holdout, "_MAX_TUPLES", 1000)
    batches = [Items.from_dicts([{n: 0.5}] * 1000).with_truth([n, None] * 500) for n in range(8)]
    items, total = holdout.sample_labelled(batches)
    assert (total, 600 < len(items) <= 1000) == (4000, True)
    assert all(60 < v["observed"] < 170 for v in fed(TruthSketch(), items).estimate()["values"])


def test_warned_then_calibrated_then_right_and_the_store_knows():
    first, second = save("a.csv", *distorted(4000)), save("b.csv", *distorted(4000, seed=1))
    warned = call("run", *second)
    assert "probabilities are off" in warned.stderr
    assert "`probstream calibrate`" in warned.stderr
    fitted = call("calibrate", *first, "-o", "cal.json")
    assert "warning" not in fitted.stderr
    assert "on 2,000 held-out items" in fitted.stdout

    mended = call("run", *second, "--calibration", "cal.json", "-o", "-", "-o", "x.db")
    assert "warning" not in mended.stderr
    assert mended.rows[0]["brier"] < warned.rows[0]["brier"]
    recorded = json.loads(sql("x.db", "SELECT settings FROM probstream_store")[0][0])
    written = json.loads(Path("cal.json").read_text())
    assert recorded["calibration"] | {"reference": written["reference"]} == written
    assert call("run", *second, "--calibration", "cal.json", "-o", "x.db").code == 0
    for flags in ([], ["--calibration", STORED]):
        refused = call("run", *second, *flags, "-o", "x.db")
        assert (refused.code, "written with the --calibration" in refused.stderr) == (2, True)


@pytest.mark.parametrize(
    ("count", "power", "code", "said"),
    [(4000, 1, 0, "does not help"), (100, 2, 0, "too few to trust"), (5, 2, 1, "too few to fit")],
)
def test_it_says_when_it_is_of_no_use(count, power, code, said):
    outcome = call("calibrate", *save("a.csv", *distorted(count, power=power)), "-o", "cal.json")
    assert (outcome.code, said in outcome.stderr) == (code, True)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("{", "not a calibration"),
        ("[]", "not a calibration"),
        (STORED.read_text().replace("0.5", "NaN"), "not a calibration"),
        (STORED.read_text().replace('"version": 1', '"version": 3'), "version 3.*upgrade"),
        (STORED_2.read_text().replace("0.04", "1"), "not a calibration"),
        (STORED_2.read_text().replace("[", "[1,"), "not a calibration"),
    ],
)
def test_a_foreign_file_is_refused(text, said):
    Path("x.json").write_text(text)
    with pytest.raises(UsageError, match=said):
        load("x.json")


def test_it_offers_a_command_and_warns_as_run_does():
    Path("a.csv").write_text("label,conf,real\n" + "a,0.5,a\nNone,0.25,None\n" * 20)
    last = call("calibrate", "a.csv", "--truth=real", "-o", "cal.json").stderr.splitlines()[-1]
    words = "calibrate a.csv --truth=real -o cal.json --value label --prob conf"
    assert last == f"try: probstream {words}"
    outcome = call(*words.split())
    assert (outcome.code, "a probability of 5 in all was dropped" in outcome.stderr) == (0, True)


@pytest.mark.parametrize(("target", "said"), [("a.csv", "also an input"), ("-", "name a file")])
def test_it_writes_only_to_a_file_of_its_own(target, said):
    outcome = call("calibrate", *save("a.csv", *distorted(50)), "-o", target)
    assert (outcome.code, said in outcome.stderr) == (2, True)


def test_basketball_forecasts():
    path, flags = reference_file("data/538-nba.csv"), ["--prob=prob1", "--occurred=prob1_outcome"]
    (row,) = call("run", path, *flags).rows
    (top,) = row["top"]
    assert (row["checked"], top["observed"], round(top["z"], 4)) == (8886, 5080, -10.0724)
    assert [round(row[n], 6) for n in ("count", "brier", "calibration_error")] == [
        5501.75824,
        0.214654,
        0.048352,
    ]
    header, *games = path.read_text().splitlines(keepends=True)
    for name, half in (("even.csv", games[::2]), ("odd.csv", games[1::2])):
        Path(name).write_text("".join([header, *half]))
    assert call("calibrate", "even.csv", *flags, "-o", "cal.json").code == 0
    (row,) = call("run", "odd.csv", *flags, "--calibration=cal.json").rows
    assert abs(row["top"][0]["z"]) < 2
