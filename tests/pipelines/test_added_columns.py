"""`--derive`, `--filter`, `--frame` and `--truth-from` mean the same through every entry."""

import os
import random
import threading
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.job.job import Job
from probstream.pipelines.runners.live.checkpoints import settings_of
from support import entries
from support.cli import call
from support.reading import lines, read_files

ENTRIES = [
    *(entries.live_command, entries.job_file, entries.notebook),
    *(pytest.param(e, marks=pytest.mark.slow) for e in (entries.follow_files, entries.read_kafka)),
    *(
        pytest.param(entry, marks=[pytest.mark.flink, pytest.mark.timeout(600)])
        for entry in (entries.finite_on_flink, entries.live_on_flink)
    ),
]
JOIN = ["--truth-from=labels.csv", "--id=image"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("entry", ENTRIES)
def test_frames_of_derived_and_filtered_boxes(entry, request):
    rng = random.Random(0)
    scores = [[rng.choice([25, 50, 75]) for _ in range(rng.randint(0, 3))] for _ in range(60)]
    frames = [{"n": n, "boxes": [{"pct": pct} for pct in own]} for n, own in enumerate(scores)]
    frames[5]["boxes"].append({"pct": "high"})
    frames[5]["boxes"].append({"pct": 25})
    frames += [{"n": 2 * entries.CLOSED_BY + n, "boxes": []} for n in range(4)]
    options = {
        "records": "boxes",
        "frame": "n",
        "derive": {"time": "n / 2", "prob": "pct / 100"},
        "filter": "prob >= 0.5",
    }
    if entry not in (entries.follow_files, entries.read_kafka):
        options["aggregates"] = "top"
    answer = entry(lines(*frames).splitlines(), options, request)
    in_view = (sum(pct for pct in own if pct >= 50) / 100 for own in scores)
    expected = Counter((None, n // 20 * 10, count) for n, count in enumerate(in_view))
    assert {(*place, float(value)): n for (*place, value), n in answer.counts.items()} == expected
    assert ["where pct is 'high'" in reason for reason in answer.rejects] == [True]


def result(*flags):
    outcome = call("run", "in.jsonl", *flags)
    return outcome.rows, outcome.stderr


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--window=10s", "--follow"],
        pytest.param(entries.ON_FLINK, marks=[pytest.mark.flink, pytest.mark.timeout(600)]),
    ],
)
def test_joined_labels_give_what_a_column_of_the_input_does(flags, request):
    if flags is entries.ON_FLINK:
        request.getfixturevalue("cluster")
    rng = random.Random(1)
    records = [
        {"time": n / 10, "image": n, "dist": {"cat": (p := rng.random()), "dog": 1 - p}}
        for n in range(90)
    ]
    labels = {n: rng.choice(["cat", "dog"]) for n in rng.sample(range(120), 60)}
    Path("labels.csv").write_text(
        "image,seen\n" + "".join(f"{n}.0,{x}\n" for n, x in labels.items())
    )
    Path("in.jsonl").write_text(lines(*(r | {"seen": labels.get(r["image"])} for r in records)))
    expected = result("--truth=seen", *(flag for flag in flags[:1] if "window" in flag))[0]
    # The input's own column of that name is not the one meant.
    text = lines(*(record | {"seen": "cat"} for record in records))
    Path("in.jsonl").write_text(text)
    source = "pipe" if "--follow" in flags else "in.jsonl"
    if source == "pipe":
        os.mkfifo(source)
        threading.Thread(target=Path(source).write_text, args=(text,), daemon=True).start()
    assert call("run", source, "--truth=seen", *JOIN, *flags).rows == expected


def test_a_bad_or_conflicting_row_is_named_and_spares_the_others(capsys):
    Path("in.jsonl").write_text(
        lines(*({"image": i, "value": "a"} for i in [1, "2", 3.0, "04", 5]))
    )
    Path("labels.csv").write_text("image,seen\n1,a\n1,a\n2,a\n2,b\n3,a,x\n,a\n4,a\n5,\n5,b\n")
    assert read_files("in.jsonl", flags=" ".join([*JOIN, "--truth=seen"])).tally.checked == 2
    said = capsys.readouterr().err
    assert "labels.csv:5: an earlier row gives the id '2' another label" in said
    assert "labels.csv:6: expected 2 cells" in said
    assert "labels.csv:7: the row has no id" in said
    assert said.count("warning") == 3


def test_answers_in_parquet_join_on_a_derived_id():
    Path("in.jsonl").write_text(
        lines(*({"path": f"x/{n}.jpg", "probs": [0.5, 0.5]} for n in (1, 2)))
    )
    table = pa.table({"image": [2, 3], "hit": [[False, True], [True, False]]})
    pyarrow.parquet.write_table(table, "labels.parquet")
    flags = "--truth-from labels.parquet --id image --occurred hit"
    tally = read_files(
        "in.jsonl", flags=f"{flags} --derive 'image=parse_filename(path, true)'"
    ).tally
    assert (tally.checked, tally.truth_classes) == (1, ["that '1' occurred"])


def test_labels_that_match_nothing_draw_a_warning():
    Path("in.jsonl").write_text(lines({"image": "007", "value": "a"}))
    Path("labels.csv").write_text("image,seen\n7,a\n")
    assert "no record's image (--id) matches" in result("--truth=seen", *JOIN)[1]


@pytest.mark.parametrize("flags", [[], ["--follow", "--window=1m"]])
def test_no_output_overwrites_the_labels(flags):
    Path("in.jsonl").write_text(lines({"image": 1, "value": "a"}))
    Path("labels.csv").write_text("image,seen\n1,a\n")
    outcome = call("run", "in.jsonl", "--truth=seen", *JOIN, "-o", "labels.csv", *flags)
    assert (outcome.code, "labels.csv is also an input" in outcome.stderr) == (2, True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--truth-from labels.csv --truth seen", "needs --id"),
        ("--id image", "give both"),
        ("--truth-from lables.csv --id image --truth seen", "lables.csv is none"),
        ("--truth-from labels.csv --id image --truth saw", "labels.csv .* 'saw'.* image, seen"),
    ],
)
def test_a_wrong_join_is_refused(flags, cause):
    Path("in.jsonl").write_text(lines({"image": 1, "value": "a"}))
    Path("labels.csv").write_text("image,seen\n1,a\n")
    with pytest.raises(UsageError, match=cause):
        read_files("in.jsonl", flags=flags)


def test_calibrate_takes_its_labels_from_another_file():
    rng = random.Random(2)
    scores = [rng.random() for _ in range(200)]
    hits = [int(rng.random() < score**2) for score in scores]
    records = ({"image": n, "prob": p, "own": hits[n]} for n, p in enumerate(scores))
    Path("in.jsonl").write_text(lines(*records))
    Path("labels.csv").write_text("image,hit\n" + "".join(f"{n},{x}\n" for n, x in enumerate(hits)))
    assert call("calibrate", "in.jsonl", "--occurred=hit", *JOIN, "-o", "joined.json").code == 0
    assert call("calibrate", "in.jsonl", "--occurred=own", "-o", "own.json").code == 0
    assert Path("joined.json").read_text() == Path("own.json").read_text()


def test_a_checkpoint_does_not_depend_on_the_file_of_labels():
    job = {"inputs": ("in.jsonl",), "window": "1m", "truth": "seen", "id": "image"}
    before, after = (settings_of(Job(**job, truth_from=name)) for name in ("a.csv", "b.csv"))
    assert before == after
    assert before["id"] == "image"
