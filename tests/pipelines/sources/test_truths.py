"""`--truth` and `--occurred`, for each shape of record."""

import pytest

from probstream.pipelines.sources.finite.planning import plan
from probstream.pipelines.sources.finite.splits import read_split
from probstream.sketches import TruthSketch
from support.reading import options, read_files

LONG = "id,value,prob,t,o\n1,a,0.5,,0\n1,b,0.25,b,1\n2,a,0.5,,\n3,a,0.5,c,no\n3,b,0.5,c,0\n"
BOXES = '{"values": ["a", "b"], "probs": [0.5, 0.5], "t": %s, "o": %s}\n'


@pytest.mark.parametrize("block", [40, 1 << 20])
@pytest.mark.parametrize(
    ("text", "flags", "checked", "observed", "warning"),
    [
        (
            "a,b,t\n0.5,0.25,a\n0.5,0.25,\n0.5,0.25,other\n",
            "--outcomes a,b --truth t",
            2,
            {"a": 1},
            "",
        ),
        (
            "None,b,t\n0.5,0.25,None\n0.5,0.25,NA\n",
            "--outcomes None,b --truth t",
            1,
            {"None": 1},
            "--truth cells",
        ),
        (
            "a,b,x,y\n0.5,0.25,0,1\n0.5,0.25,1,1\n",
            "--outcomes a,b --occurred x,y",
            1,
            {"b": 1},
            "several",
        ),
        (
            "prob,o\n0.5,TRUE\n0.5,0\n0.5,\n0.5,maybe\n2,1\n",
            "--occurred o",
            2,
            {1: 1},
            "--occurred cells",
        ),
        ("value;prob;t\n1,5;0,5;1,5\n2;0,5;2,0\n", "--truth t", 2, {1.5: 1, 2: 1}, ""),
        ("None,1,t\n0.5,0.5,1.0\n,1,1\n", "--outcomes None,1 --truth t", 2, {1: 2}, ""),
        (LONG, "--item id --truth t", 2, {"b": 1}, ""),
        (LONG, "--item id --occurred o", 2, {"b": 1}, ""),
        (BOXES % ('"b"', "[0, 1]") + BOXES % ("null", "null"), "--truth t", 1, {"b": 1}, ""),
        (
            BOXES % ('"b"', "[false, true]") + BOXES % ("null", "null"),
            "--occurred o",
            1,
            {"b": 1},
            "",
        ),
        (
            BOXES % ("1", "[1]") + BOXES % ("1", "[1, 0]"),
            "--occurred o",
            1,
            {"a": 1},
            "--occurred cells",
        ),
        (
            BOXES % ('["a", "b"]', 0) + BOXES % ("[]", 0),
            "--independent --truth t",
            4,
            {"a": 1, "b": 1},
            "",
        ),
        (
            BOXES % (0, "[1, 1]") + BOXES % (0, "[0, null]"),
            "--independent --occurred o",
            3,
            {"a": 1, "b": 1},
            "",
        ),
        (BOXES % (0, "[0, 1]"), "--independent --where values=b --occurred o", 1, {"b": 1}, ""),
        (BOXES % ('{"x": 1}', 0) + BOXES % ('"a"', 0), "--truth t", 1, {"a": 1}, "--truth cells"),
        (
            '{"probs": [0.5, 0.5], "t": 1}\n{"probs": [0.5, 0.5], "t": "no"}\n',
            "--classes no,yes --truth t",
            2,
            {"no": 1, "yes": 1},
            "",
        ),
        (
            '{"f": [{"value": "a", "prob": 0.5}], "t": "a"}\n',
            "--records f --truth t",
            1,
            {"a": 1},
            "",
        ),
    ],
)
def test_outcomes(tmp_path, text, flags, checked, observed, warning, block):
    (path := tmp_path / "input").write_text(text)
    sketch, notes = TruthSketch(), []
    for split in plan([str(path)], options(flags), block_bytes=block).splits:
        for batch in read_split(split):
            sketch.update(batch.events.items)
            notes += [note for note in batch.notes if "unknown" in note]
    found = sketch.estimate()
    assert found["checked"] == checked
    assert {v["value"]: v["observed"] for v in found["values"] if v["observed"]} == observed
    assert [warning in note for note in notes] == [True] * bool(warning)


def test_a_warning_about_the_last_item_names_its_file(tmp_path):
    (path := tmp_path / "input").write_text("id,value,prob,o\n1,a,0.5,1\n1,b,0.5,1\n")
    assert f"{path}: warning: in some" in read_files(path, flags="--item id --occurred o").said
