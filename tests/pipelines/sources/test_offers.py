"""An error ends with a command that works, and nothing vanishes in silence."""

import json
import re
import shlex

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.cli import call
from support.reading import decode, follow, lines, read_files

_TOP = [{"tag": "a", "conf": 0.5}, {"tag": "b", "conf": 0.25}]
_BOXES = [{"cls": "a", "conf": 0.5, "bbox": [0.1, 0.9]}, {"cls": "b", "conf": 0.25, "bbox": [0, 1]}]
_WORDS = [{"word": "a", "start": 0.5, "score": 0.5}, {"word": "b", "start": 0.75, "score": 0.25}]
TOGETHER, APART = [{"a": 0.5, "b": 0.25}], [{"a": 0.5}, {"b": 0.25}]
CASES = {
    "flat": (json.dumps([{"image_id": 9, **box} for box in _BOXES]), "", APART),
    "boxes": (lines({"boxes": _BOXES}), "", APART),
    "top-k objects": (lines({"file": "x", "top": _TOP}), "", TOGETHER),
    "scores that overlap": (lines({"top": _TOP * 2}), "", APART * 2),
    "words beside summaries": (
        json.dumps({"language_probs": {"en": 0.5, "fr": 0.5}, "parts": [{"words": _WORDS}]}),
        "",
        APART,
    ),
    "elements with lists of their own": (
        lines({"failed": True}, {"found": [_TOP[0] | {"kinds": [["x", 1]]}, _TOP[1]]}),
        "",
        APART,
    ),
    "keyed by name": (json.dumps(dict(zip("xy", _BOXES, strict=True))), "", APART),
    "pairs": (lines({"guess": [["a", 0.5], ["b", 0.25]]}), "", TOGETHER),
    "a map": (lines({"scores": {"a": 0.5, "b": 0.25}}), "", TOGETHER),
    "parallel lists": (lines({"labels": ["a", "b"], "scores": [0.5, 0.25]}), "", TOGETHER),
    "a vector": (lines({"box": [0.5, 0.75], "out": [0.5, 0.5]}), "", [{0: 0.5, 1: 0.5}]),
    "logits": (lines({"logits": [-3, -3]}), "", [{0: 0.5, 1: 0.5}]),
    "top-k columns": ("img,t1,t1_conf,t2,t2_conf\nx,a,0.5,b,0.25\n", "", TOGETHER),
    "wide": ("id,y_a,y_b\n1,0.5,0.5\n", "", [{"y_a": 0.5, "y_b": 0.5}]),
    "long": (
        "img,class,p\n" + "".join(f"{n},a,0.5\n{n},b,0.25\n" for n in range(3)),
        "",
        TOGETHER * 3,
    ),
    "no header": ("a 10 12.5 0.5\nb 20 87.5 0.25\n", "", APART),
    "percent, and rows with no score": (
        "level\tconf\ttext\n1\t-1\t\n4\t-1\t\n5\t50\ta\n5\t25\tb\n",
        "",
        APART,
    ),
    "names that need quotes": ("it's name,-conf $(x)\na,0.5\nb,0.25\n", "", APART),
    "log": ("token,lp\na,0\nb,-1.3862944\n", "--value token --prob lp", [{"a": 1}, {"b": 0.25}]),
    "a slip": ("label,confidence\na,0.5\nb,0.25\n", "--value=label --prob confidnce", APART),
    "a time": (lines({"shot_at": 5, "boxes": _BOXES}), "--window 1m", APART),
    "every record rejected": ("value,prob\na,50\nb,25\n", "", APART),
    "pairs under no header": ("a 0.5 b 0.25\n" * 2, "", TOGETHER * 2),
    "a first row that ends in text": ("0.5\ta\n0.25\tb\n", "", APART),
    "several columns that could be labels": ("site,crew,conf\nx,y,0.5\n", "", [{1: 0.5}]),
    "classes beside their outcomes": (
        "prob1,prob2,probtie,won\n0.5,0.25,0.25,1\n",
        "",
        [{"prob1": 0.5, "prob2": 0.25, "probtie": 0.25}],
    ),
    "the input's name": ("input,score\nclip.mp4,0.5\n", "", [{1: 0.5}]),
    "parameters named p": ("confidence,p_x,p_y\n0.5,0.125,0.25\n", "", [{1: 0.5}]),
    "top-k columns of any name": ("breed1,prob1,breed2,prob2\na,0.5,b,0.25\n", "", TOGETHER),
    "a frame counter": (
        "".join(f"{n // 2},-1,31.5,0.5\n" for n in range(24)),
        "",
        [{1: 0.5}] * 24,
    ),
    "a list of weights beside one of probabilities": (
        lines({"web": [{"name": "x", "score": s} for s in (3.5, 1.5, 0.25)], "boxes": _BOXES}),
        "",
        APART,
    ),
    "multi-label beside the input text": (
        "id,text,rude,spam\n7,buy it now,0.25,0.875\n8,hello there,0.5,0.125\n",
        "",
        [{"rude": 0.25}, {"spam": 0.875}, {"rude": 0.5}, {"spam": 0.125}],
    ),
    "one score beside the input text": (
        "review,score\nnot bad,0.5\nvery poor,0.25\n",
        "",
        [{1: 0.5}, {1: 0.25}],
    ),
    "the true class before the predicted": ("label,pred,conf\nc,a,0.5\nd,b,0.25\n", "", APART),
    "a class by name and by number": ("cls,class_name,conf\n4,a,0.5\n7,b,0.25\n", "", APART),
    "lists of lists": (lines({"a": [{"b": _BOXES}]}), "--value a.b.cls --prob a.b.conf", APART),
}


def offered(path, flags):
    """The flags of the command on the last line."""
    outcome = call("run", path, *shlex.split(flags))
    assert outcome.code != 0
    last = shlex.split(outcome.stderr.splitlines()[-1])
    assert last[:4] == ["try:", "probstream", "run", str(path)], outcome.stderr
    return shlex.join(last[4:])


@pytest.mark.parametrize("case", CASES)
def test_the_offered_command_is_right(tmp_path, case):
    text, flags, items = CASES[case]
    (path := tmp_path / "my input").write_text(text)
    better = offered(path, flags).replace("--window 1m", "")
    reading = read_files(path, flags=better, timed="--window" in flags)
    assert (reading.items, reading.rejects) == (items, [])


def test_for_parquet_and_for_a_folder_that_begins_with_an_empty_file(tmp_path):
    (tmp_path / "a.json").write_text('{"boxes": []}')
    pq.write_table(pa.table({"boxes": [_BOXES]}), tmp_path / "b.parquet")
    assert read_files(tmp_path, flags=offered(tmp_path, "")).items == APART


def test_for_a_document_longer_than_the_sample(tmp_path):
    (path := tmp_path / "a").write_text(
        json.dumps({"parts": [{"x": "x" * 9000, "w": _WORDS}] * 130})
    )
    assert offered(path, "") == "--records parts.w --value word --prob score"


def test_for_a_thousand_classes(tmp_path):
    rows = [[f"p_{n}" for n in range(1000)], *[["0.001"] * 1000] * 10]
    (path := tmp_path / "a").write_text("\n".join(map(",".join, rows)))
    assert offered(path, "") == "--outcomes 'p_*'"


def test_rows_of_several_kinds_are_kept_apart(tmp_path):
    rows = ["line,a b,0.5", "word,a,0.5", "word,b,0.5", "cell,,0.5"] * 3
    (path := tmp_path / "a").write_text("\n".join(["part,text,conf", *rows]))
    assert "--key part" in offered(path, "")


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("name,age\nann,31\n", ""),
        ("label,conf\na,0.5\n", "--key nowhere"),
        ("name,score\na,4.5\nb,3\n", ""),  # Ratings are no percentages.
        ("name,score\na,-0.75\nb,0.5\nc,-0.25\n", ""),  # Nor is a polarity a logit.
        ("name,height,share\na,1.75,0.5\nb,1.5,0.25\n", ""),
        ("class,precision,recall\na,0.75,0.5\nb,0.5,0.25\n", ""),
    ],
)
def test_nothing_is_offered_that_would_not_work(tmp_path, text, flags):
    (path := tmp_path / "a").write_text(text)
    outcome = call("run", path, *flags.split())
    assert (outcome.code, "try:" in outcome.stderr) == (2, False)


SCORES = [(7 * n % 40 + 0.5) / 40 for n in range(40)]


def decisions(header, low, high, threshold=0.5, scores=SCORES):
    """A binary classifier's table: its decision, and the probability of the positive class."""
    return header + "".join(f"\n{high if p > threshold else low},{p}" for p in scores)


BINARY = {
    "few rows": decisions("pred,proba", 0, 1, scores=SCORES[:4]),
    "no positive yet": decisions("pred,proba", 0, 1, scores=SCORES[:3]),
    "no positive yet, by name": decisions("pred,proba", "Not spam", "Spam", scores=SCORES[:3]),
    "signs": decisions("label,score", -1, 1),
    "booleans": decisions("prediction,score", False, True),
    "names": decisions("class,confidence", "ham", "spam"),
    "a tuned threshold": decisions("class,confidence", "ham", "spam", threshold=0.2),
    "beside a feature": decisions("category,predicted,score", "shoes,0", "shoes,1"),
}


@pytest.mark.parametrize("case", [*BINARY, "the true class"])
def test_a_positive_class_is_offered_without_a_label(tmp_path, case):
    truths = "label,score" + "".join(f"\n{n % 2},{p}" for n, p in enumerate(SCORES))
    (path := tmp_path / "a").write_text(text := BINARY.get(case, truths))
    items = read_files(path, flags=offered(path, "")).items
    assert items == [{1: p} for p in SCORES[: text.count("\n")]]


def test_the_score_of_the_likelier_class_keeps_its_label(tmp_path):
    rows = (f"\n{int(p > 0.5)},{max(p, 1 - p)}" for p in SCORES)
    (path := tmp_path / "a").write_text("pred,conf" + "".join(rows))
    assert offered(path, "") == "--value pred --prob conf"
    assert "warning:" not in read_files(path, flags=offered(path, "")).said


@pytest.mark.parametrize("case", [case for case in BINARY if "feature" not in case])
def test_a_decision_paired_with_the_positive_class_draws_a_warning(tmp_path, case):
    (path := tmp_path / "a").write_text(BINARY[case] + "\n")
    flags = "--value {} --prob {}".format(*BINARY[case].partition("\n")[0].split(","))
    assert "give --prob without --value" in read_files(path, flags=flags).said
    assert "give --prob without --value" in follow(path.read_bytes(), flags).said


def test_so_does_one_under_the_default_names_in_json(tmp_path):
    (path := tmp_path / "a").write_text(lines(*({"value": p > 0.5, "prob": p} for p in SCORES)))
    assert "give --prob without --value" in read_files(path).said


def test_so_does_one_in_messages():
    messages = [json.dumps({"value": int(p > 0.5), "prob": p}).encode() for p in SCORES]
    assert "give --prob without --value" in decode(messages).said


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (lines({"probs": [0.25, 0.75], "label": 1}), "--truth label"),
        (lines({"probs": [0.25, 0.75], "label": 1}), ""),
        (lines({"prob": 0.75, "label": 1}), "--occurred label"),
        (decisions("label,probability", 0, 1), ""),
    ],
)
def test_no_warning_offers_the_flags_that_are_in_use(tmp_path, text, flags):
    (path := tmp_path / "a").write_text(text)
    assert "warning:" not in read_files(path, flags=flags).said


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        (
            "label,old_score,new_score\na,0.5,0.75\nb,0.25,0.5\n",
            [
                "--value label --prob old_score would count 0.75 in 2 records (a: 0.5, b: 0.25)",
                "--value label --prob new_score would count 1.25 in 2 records (a: 0.75, b: 0.5)",
            ],
        ),
        (
            lines({"id": 1, "faces": _BOXES, "logos": _BOXES[:1]}),
            [
                "--records faces --value cls --prob conf would count 0.75 in 2 records",
                "--records logos --value cls --prob conf would count 0.5 in 1 record (a: 0.5)",
            ],
        ),
        (
            "category,sentiment,score\nx,a,0.5\nx,b,0.25\n",
            ["--value category --prob score would count 0.75", "--value sentiment --prob score"],
        ),
        ("old_prob,new_prob\n0.7501,0.7502\n", ["count 0.7501", "count 0.7502", "--independent"]),
        ("3 0.5 0.25\n3 0.125 0.75\n", ["--prob 2 would count 0.625", "--prob 3 would count 1 "]),
    ],
)
def test_several_readings_are_named_and_none_is_offered(tmp_path, text, readings):
    (path := tmp_path / "a").write_text(text)
    outcome = call("run", path)
    assert (outcome.code, "try:" in outcome.stderr) == (2, False)
    assert outcome.stderr.count("would count") == len(readings)
    assert all(reading in outcome.stderr for reading in readings)


def test_a_marker_for_no_score_is_no_sign_of_another_scale(tmp_path):
    (path := tmp_path / "a").write_text("value,prob\na,0.75\n" + "a,-0.25\n" * 3)
    said = call("run", path).stderr
    assert ("3 rejected" in said, "--scores" in said) == (True, False)


def test_a_job_that_can_go_on_gets_the_flags_in_a_note(tmp_path):
    (path := tmp_path / "a").write_text("label,prob\na,0.5\n")
    assert "may be --value label --prob prob" in read_files(path).said
    message = json.dumps({"boxes": _BOXES}).encode()
    assert "may be --records boxes --value cls --prob conf" in decode([message]).said


def test_the_offered_command_holds_no_secret(tmp_path):
    (path := tmp_path / "a").write_text("label,conf\na,0.5\n")
    flags = (
        "--s3_secret_access_key hush --s3_session_token=hush -o postgresql://me:hush@localhost/db"
    )
    assert "hush" not in offered(path, flags)


def test_the_offered_flags_do_not_become_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "-a").write_text("label,conf\na,0.5\n")
    last = shlex.split(call("run", "--", "-a").stderr.splitlines()[-1])
    assert call(*last[2:]).rows[0]["count"] == 0.5


def test_no_listed_path_is_cut_short(tmp_path):
    (path := tmp_path / "a").write_text(lines({"x" * 70: {"y": "z"}}))
    assert f"{'x' * 70}.y" in call("run", path).stderr


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--where value=A", "--where value=A matched nothing"),
        ("", "a probability of 0.75 in all was dropped: .*--labels"),
        ("--labels --top 3 --top 5", "--top was given more than once"),
        ("--labels --value prob --value value", "--value was given more than once"),
        ("--labels --where value=a --top 3 --top 3", None),
    ],
)
def test_nothing_vanishes_in_silence(tmp_path, flags, warning):
    (path := tmp_path / "a").write_text("value,prob\na,0.5\nNone,0.5\nNA,0.25\n")
    outcome = call("run", path, *flags.split())
    found = [line for line in outcome.stderr.splitlines() if "warning" in line]
    assert (outcome.code, len(found)) == (0, int(bool(warning)))
    assert not warning or re.search(warning, found[0])
