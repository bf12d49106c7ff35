"""`run --calibration` corrects whole items, before `--where`, and only shapes that the fit saw."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from probstream.pipelines.calibration import Calibration
from probstream.sketches import Items
from support.cli import call
from support.reading import follow, lines, read_files

MAP = {"slope": 0.6, "intercept": 0.2, "biases": {"oak": -1.0, "elm": 0.5}}
TREES = ["oak", "elm", "ash"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calibrated(**fields):
    Path("cal.json").write_text(Calibration(**MAP, **fields).to_json())
    return "--calibration=cal.json"


def counts(items):
    totals = Counter()
    for item in items:
        totals.update(item)
    return dict(totals)


@pytest.mark.parametrize("floor", [0, 0.05])
@pytest.mark.parametrize("shape", ["lists", "text", "rows"])
def test_a_filter_leaves_a_values_count_as_it_is(shape, floor):
    rng = np.random.default_rng(0)
    values = [rng.choice(TREES, rng.integers(1, 5)).tolist() for _ in range(40)]
    probs = [(rng.integers(0, 5, len(row)) / 16).tolist() for row in values]
    pairs = list(zip(values, probs, strict=True))
    text, flags = {
        "lists": (lines(*({"values": v, "probs": p} for v, p in pairs)), ""),
        "text": ("values,probs\n" + "".join(f'"{v}","{p}"\n' for v, p in pairs), ""),
        "rows": (
            "id,values,probs\n"
            + "".join(
                f"{n},{v},{p}\n" for n, row in enumerate(pairs) for v, p in zip(*row, strict=True)
            ),
            "--item id",
        ),
    }[shape]
    Path("in").write_text(text)
    whole = Calibration(**MAP, floor=floor).apply(Items.from_arrow(values, probs))
    wanted = {"oak": pytest.approx(counts(whole.to_dicts())["oak"], abs=1e-4)}
    plain = read_files("in", flags=f"{flags} --where values=oak")
    flags += f" --where values=oak {calibrated(floor=floor)}"
    for reading in (read_files("in", flags=flags), follow(text.encode(), flags, step=200)):
        assert counts(reading.items) == wanted
        assert (str(reading.tally), len(reading.items)) == (str(plain.tally), len(plain.items))


def test_a_value_that_is_half_filtered_keeps_its_share():
    Path("in").write_text(lines({"values": ["oak", "oak"], "probs": [0.1, 0.3], "by": ["a", "b"]}))
    (whole,) = call("run", "in", calibrated()).rows
    (part,) = call("run", "in", calibrated(), "--where=by=b").rows
    assert part["count"] == pytest.approx(0.75 * whole["count"])


def test_an_items_bad_row_rejects_the_rows_that_the_filter_keeps():
    Path("in").write_text("id,value,prob\n1,oak,0.5\n1,elm,7\n2,elm,7\n3,oak,0.5\n")
    outcome = call("run", "in", "--item=id", "--where=value=oak", calibrated())
    assert outcome.tally == {"read": 4, "used": 1, "filtered": 2, "rejected": 1, "late": 0}


def test_softmax_sees_all_the_rows_of_an_item():
    Path("in").write_text("id,value,prob\n1,oak,2\n1,elm,2\n")
    (row,) = call("run", "in", "--item=id", "--where=value=oak", "--scores=logit").rows
    assert row["count"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("alternatives", "flags", "said"),
    [
        ((3, 3), "--outcomes=oak,elm,ash --independent", "3 alternatives, but --independent"),
        ((2, 3), "--outcomes=oak", "2 to 3 alternatives, but --outcomes names 1 class"),
        ((1, 1), "--outcomes=oak,elm,ash", "1 alternative, but --outcomes names 3 classes"),
        ((2, 3), "--prob=oak", "2 to 3 alternatives, and this one has 1"),
        ((3, 3), "--prob=top", "3 alternatives, and this one has 2"),
    ],
)
def test_a_shape_that_the_fit_did_not_see_is_refused(alternatives, flags, said):
    Path("in").write_text('oak,elm,ash,top\n0.2,0.3,0.4,"[0.4, 0.3]"\n')
    outcome = call("run", "in", *flags.split(), calibrated(alternatives=alternatives))
    assert (outcome.code > 0, outcome.stdout) == (True, "")
    assert said in outcome.stderr


@pytest.mark.parametrize(
    ("flags", "warned"), [("oak,elm,ash", False), ("oak", True), ("oak,elm --independent", True)]
)
def test_version_1_goes_on_with_a_warning(flags, warned):
    Path("in").write_text("oak,elm,ash\n0.2,0.3,0.4\n")
    outcome = call("run", "in", "--outcomes", *flags.split(), calibrated())
    assert (outcome.code, "does not record the shape" in outcome.stderr) == (0, warned)


def test_calibrate_records_the_shape_and_takes_no_filter_on_alternatives():
    records = ({"values": TREES, "probs": [0.5, 0.25, 0.25], "t": t} for t in TREES * 10)
    Path("in").write_text(lines(*records))
    for flags, shape in ([], [3, 3]), (["--independent"], [1, 1]):
        assert call("calibrate", "in", "--truth=t", "-ocal.json", *flags).code == 0
        assert json.loads(Path("cal.json").read_text())["alternatives"] == shape
        assert call("run", "in", "--calibration=cal.json", *flags).tally["used"] == 30
    refused = call("calibrate", "in", "--truth=t", "-ocal.json", "--where=values=oak")
    assert (refused.code, "fit without it" in refused.stderr) == (2, True)
