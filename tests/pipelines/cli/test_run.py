"""`probstream run` on finite input, from files to rows."""

import csv
import gzip
import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from probstream.pipelines.cli import _COMMANDS
from probstream.pipelines.runners.finite import engine, progress, shuffle
from probstream.pipelines.times import iso
from probstream.sketches import Summary
from support.cli import call, spawn
from support.reference import reference_file
from support.streams import fed, small_items
from support.truth import close, pick, windows_of


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, records):
    lines = (r if isinstance(r, str) else json.dumps(r) for r in records)
    with open(name, "w") as file:  # noqa: PTH123
        file.writelines(line + "\n" for line in lines)
    return name


def test_world_cup_forecasts():
    path = reference_file("data/538-world-cup.csv")
    (row,) = call("run", path, "--outcomes", "prob1=home,probtie=draw,prob2=away").rows
    assert row["items"] == 176
    assert [(top["value"], round(top["count"], 6)) for top in row["top"]] == [
        ("home", 75.676460),
        ("away", 63.403198),
        ("draw", 36.920342),
    ]


def test_influenza_forecasts():
    rows = call(
        *("run", reference_file("data/flusight-ili-bins.csv")),
        *("--where", "type=Bin", "--where", "target=1 wk ahead", "--item", "location,target"),
        *("--key", "location", "--value", "bin_start_incl", "--prob", "value"),
    ).rows
    (national,) = (row for row in rows if row["key"] == "US National")
    assert len(rows) == 11
    assert (national["items"], round(national["count"], 6)) == (1, 1)
    assert round(national["avg"], 6) == 6.204297


def test_fire_detections():
    rows = call(
        *("run", reference_file("data/firms-modis-fires.csv")),
        *("--time", "acq_date,acq_time", "--time-format", "%Y-%m-%d %H%M", "--value", "frp"),
        *("--prob", "confidence", "--percent", "--key", "satellite", "--window", "1h"),
    ).rows
    totals = [round(sum(row[field] for row in rows), 3) for field in ("items", "count", "sum")]
    assert totals == [27381, 18707.32, 1111516.366]


@pytest.mark.parametrize(
    ("flags", "shape"),
    [
        ([], {}),
        (["--window", "10s"], {"size": 10}),
        (["--window", "10s", "--slide", "4s"], {"size": 10, "slide": 4}),
        (["--session", "3s"], {"gap": 3}),
    ],
)
def test_rows_are_right_and_in_order_over_several_files_and_threads(flags, shape, monkeypatch):
    monkeypatch.setattr(engine, "threads", lambda plan: 3)
    rng = np.random.default_rng(0)
    keys = [("a", "b", None)[k] for k in rng.integers(0, 3, 90)]
    records = list(zip(rng.integers(0, 100, 90).tolist(), keys, small_items(rng, 90), strict=True))
    lines = [{"time": t, "key": k, "values": [*i], "probs": [*i.values()]} for t, k, i in records]
    for part in range(3):
        write(f"part-{part}.jsonl", lines[part::3])

    outcome = call("run", "part-*.jsonl", *flags)

    windows = windows_of(records, **shape)
    expected = [
        {
            "key": key,
            "window_start": None if start is None else iso(start * 10**6),
            "window_end": None if end is None else iso(end * 10**6),
            "pane": "on_time",
            **fed(Summary(), windows[key, start, end]).estimate(),
        }
        for key, start, end in sorted(windows, key=lambda w: (w[1], w[2], w[0] or ""))
    ]
    assert outcome.rows == close(expected)
    assert outcome.tally["used"] == 90


def test_times_before_1970_and_no_key():
    path = write("x.jsonl", [{"time": t, "value": 1} for t in (-11, -1, 0, 10)])
    rows = call("run", path, "--window", "10s").rows
    assert [row["window_start"] for row in rows] == [iso(t * 10**6) for t in (-20, -10, 0, 10)]
    assert rows[0]["window_start"] == "1969-12-31T23:59:40Z"


def test_a_window_where_nothing_can_be_present_has_a_row():
    (row,) = call("run", write("x.jsonl", [{"value": 5, "prob": 0}])).rows
    assert list(pick(row, ["count", "p_empty", "avg", "median"]).values()) == [0, 1, None, None]


def test_result_flags_reach_the_sketches():
    path = write("x.jsonl", [{"value": v} for v in (1, 2, 2, 4)])
    (row,) = call("run", path, "--aggregates", "quantiles,top", "--quantiles", "1", "--top", 1).rows
    assert (row["quantiles"], len(row["top"]), "sum" in row) == ({"1": 4}, 1, False)


@pytest.mark.parametrize("flag", ["--detach", "--lateness=1m", "--delay=1s"])
def test_a_flag_that_has_no_effect_says_so(flag):
    outcome = call("run", write("x.jsonl", [GOOD]), "--window=1m", flag)
    assert (outcome.code, f"{flag.partition('=')[0]} had no effect" in outcome.stderr) == (0, True)


def test_labels_among_numbers_warn_once():
    path = write("x.jsonl", [{"key": k, "value": v} for k in "ab" for v in (1, "car")])
    outcome = call("run", path)
    assert [row["sum"] for row in outcome.rows] == [None, None]
    assert outcome.stderr.count("both numbers and text") == 1


BAD = [
    '{"time": 1, "values": [1], ',
    {"time": 1, "values": [1], "probs": [1.5]},
    {"time": 1, "values": [1, 2], "probs": [0.6, 0.5]},
    {"time": 1, "values": [1, 2], "probs": [0.6]},
    {"time": "soon", "values": [1], "probs": [0.5]},
    '{"time": 1, "values": [Infinity], "probs": [0.5]}',
]
GOOD = {"time": 1, "values": [4], "probs": [0.5]}


def test_bad_records_are_rejected_alone_and_saved():
    path = write("x.jsonl", [record for bad in BAD for record in (GOOD, bad)])
    outcome = call("run", path, "--window", "1m", "--rejects", "bad.jsonl")
    assert [row["sum"] for row in outcome.rows] == [12]
    assert pick(outcome.tally, ["used", "rejected"]) == {"used": 6, "rejected": 6}
    with open("bad.jsonl") as file:  # noqa: PTH123
        saved = file.read().splitlines()
    assert [f"x.jsonl:{2 * n + 2}" in line for n, line in enumerate(saved)] == [True] * 6
    assert "x.jsonl:4: probability 1.5 is outside [0, 1]" in outcome.stderr


def test_strict_fails_at_the_first_and_leaves_the_old_output(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    outcome = call("run", write("x.jsonl", [GOOD, *BAD[1:]]), "--strict", "--output", "out.csv")
    assert outcome.code == 1
    assert "x.jsonl:2: probability 1.5" in outcome.stderr
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "x.jsonl"]


def test_a_run_of_nothing_but_rejects_fails(tmp_path):
    outcome = call("run", write("x.jsonl", BAD[1:3]), "--output", "out.jsonl")
    assert (outcome.code, outcome.tally["rejected"]) == (1, 2)
    assert not (tmp_path / "out.jsonl").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "name an INPUT"),
        (["y.jsonl"], "y.jsonl"),
        (["x.jsonl", "--key", "region"], "region"),
        (["x.jsonl", "--windw", "1m"], "unknown argument --windw; did you mean --window?"),
        (["x.jsonl", "--win=1m"], "unknown argument --win"),
        (["x.jsonl", "--direct_num_worker=2"], "did you mean --direct_num_workers?"),
        (["x.jsonl", "--direct_num_workers", "two"], "invalid int value"),
        (["x.jsonl", "--direct_num_workers"], "needs a value"),
        (["x.jsonl", "--runner", "DataflowRunner"], "probstream.transforms"),
        (["x.jsonl", "--window", "10"], "write it as 500ms, 10s"),
        (["x.jsonl", "--window", "0"], "positive"),
        (["x.jsonl", "--slide", "1m"], "--slide needs --window"),
        (["x.jsonl", "--window", "1m", "--session", "1m"], "exclude each other"),
        (["x.jsonl", "--window", "1d", "--slide", "1ms"], "use a slide of at least"),
        (["x.jsonl", "--epsilon", "1e-9"], "counters"),
        (["x.jsonl", "--quantiles", "90"], "numbers from 0 to 1"),
        (["x.jsonl", "--aggregates", "mean"], "among count, sum, avg"),
        (["x.jsonl", "--output", "./x.jsonl"], "input"),
        (["x.jsonl", "--rejects", "x.jsonl"], "input"),
        (["x.jsonl", "--output", "y.jsonl", "--format", "csv"], "goes by its suffix"),
    ],
)
def test_a_wrong_call_stops_before_any_work(words, message, tmp_path):
    write("x.jsonl", [GOOD])
    outcome = call("run", *words)
    assert (outcome.code, outcome.stdout) == (2, "")
    assert message in outcome.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["x.jsonl"]


@pytest.mark.slow
def test_beam_flags_may_stand_before_the_input_and_workers_may_be_processes():
    paths = [write(name, [GOOD]) for name in ("a.jsonl", "b.jsonl")]
    beam = "--direct_running_mode", "multi_processing", "--direct_num_workers", 2
    assert spawn("run", *beam, "--runner", "DirectRunner", *paths).rows[0]["sum"] == 4


def test_standard_input_gzipped_and_without_beams_chatter():
    outcome = spawn("run", "-", stdin=gzip.compress(b"value,prob\n4,0.5\n"))
    assert outcome.rows[0]["sum"] == 2
    assert all(line.startswith("probstream: ") for line in outcome.stderr.splitlines())


def test_every_output_gets_the_same_rows(tmp_path):
    call("generate", "--items", 500, "--output", "x.parquet")
    outputs = [word for kind in ("jsonl", "csv", "parquet") for word in ("-o", f"out.{kind}")]
    rows = call("run", "x.parquet", "--window", "2s", *outputs, "-o", "-").rows
    assert [json.loads(line) for line in (tmp_path / "out.jsonl").open()] == rows
    sums = [row["sum"] for row in rows]
    assert [float(row["sum"]) for row in csv.DictReader((tmp_path / "out.csv").open())] == sums
    assert pq.read_table("out.parquet")["sum"].to_pylist() == sums


def test_a_progress_bar_shows_on_a_terminal(monkeypatch):
    ours, theirs = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with os.fdopen(theirs, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with progress.progress_bar(200, lambda: 50):
            shown = b""
            while b"25%" not in shown:
                shown += os.read(ours, 4096)
    os.close(ours)
    assert b"reading" in shown


@pytest.mark.parametrize("command", ["", *_COMMANDS])
def test_help_imports_nothing_heavy(command):
    script = (
        "import sys; from probstream.pipelines.cli import main;"
        f"assert main({[*command.split(), '--help']}) == 0;"
        "assert not {'apache_beam', 'numpy', 'pyarrow', 'sqlalchemy'} & set(sys.modules)"
    )
    assert b"usage: probstream" in subprocess.check_output([sys.executable, "-c", script])


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a disk that is always full")
def test_a_full_temporary_folder_is_named(monkeypatch):
    monkeypatch.setattr(shuffle, "_path", lambda *_: Path("/dev/full"))
    outcome = call("run", write("x.jsonl", [{"value": 1}]))
    assert outcome.code == 1
    assert "is full; point TMPDIR at a larger disk" in outcome.stderr
