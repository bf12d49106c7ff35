"""`probstream run --follow`, from the command line."""

import csv
import json
import os
import signal
import threading

import pyarrow.parquet as pq
import pytest

from probstream.pipelines.sinks import parquet as parquet_output
from support.cli import call
from support.live import append, lines, record
from support.results import stored

SECONDS = ("--time-unit=s", "--window=10s", "--delay=0")


@pytest.fixture
def pipe(tmp_path):
    """Runs a job in this process, on a named pipe that gets the text and then ends."""

    def run(text, *flags, name=tmp_path / "pipe"):
        os.mkfifo(path := tmp_path / "pipe")
        threading.Thread(target=append, args=(path, text), daemon=True).start()
        return call("run", name, "--follow", *flags)

    return run


def panes(rows, field="items"):
    return [(row["window_start"][11:19], row["pane"], row[field]) for row in rows]


def test_the_end_of_a_pipe_closes_every_window(pipe):
    done = pipe(lines(-11, -1, 0, 10) + record(25), *SECONDS)
    starts = ["23:59:40", "23:59:50", "00:00:00", "00:00:10", "00:00:20"]
    assert panes(done.rows) == [(start, "on_time", 1) for start in starts]
    assert {row["key"] for row in done.rows} == {None}
    assert done.tally["used"] == 5


def test_sliding_windows_share_no_state(pipe):
    done = pipe(f"{record(1, 'a')}\n{record(6, 'b')}\n", *SECONDS, "--slide=5s")
    assert [row["distinct_count"] for row in done.rows] == [1, 2, 1]
    assert done.tally["used"] == 2


def test_sessions_merge_across_the_records_between_them(pipe):
    done = pipe(lines(1, 2, 5, 20, 26, 23), "--time-unit=s", "--session=4s", "--delay=10s")
    assert [(row["window_end"][17:19], row["items"]) for row in done.rows] == [("09", 3), ("30", 3)]
    assert done.tally["used"] == 6


def test_every_record_is_accounted_for(pipe, tmp_path):
    kept = {"kind": "kept"}
    text = [record(1, **kept), "{broken", record(2, kind="other"), record(4e9, **kept)]
    text += [record(30, **kept), record(3, **kept), record(31, **kept), ""]
    rejects = tmp_path / "rejects.jsonl"
    done = pipe("\n".join(text), *SECONDS, "--where=kind=kept", "--rejects", rejects)
    assert done.tally == {"read": 7, "used": 3, "filtered": 1, "rejected": 2, "late": 1}
    assert panes(done.rows) == [("00:00:00", "on_time", 1), ("00:00:30", "on_time", 2)]
    saved = [json.loads(line) for line in rejects.read_text().splitlines()]
    assert [one["record"] for one in saved] == [text[1], text[3], text[5]]


def test_a_window_of_nothing_but_absence_has_one_pane(pipe):
    done = pipe(record(1, 5, prob=0), *SECONDS, "--early=1h", "--lateness=10s")
    (row,) = done.rows
    assert (row["count"], row["p_empty"], row["avg"], row["median"]) == (0, 1, None, None)
    assert done.tally["used"] == 1


def test_an_empty_pipe_gives_nothing(pipe):
    done = pipe("", *SECONDS)
    assert (done.rows, done.tally["read"]) == ([], 0)


def test_a_pipe_may_be_named_as_a_file_is(pipe, tmp_path):
    assert pipe(lines(1), *SECONDS, name=f"file://{tmp_path}/pipe").tally["used"] == 1


def test_strict_stops_at_a_late_record(run, tmp_path):
    append(path := tmp_path / "a.jsonl", lines(1, 30, 2))
    done = run(path, "--follow", *SECONDS, "--strict", read=4)
    assert done.code == 1
    assert f"error: {path}:3: its window had closed" in done.stderr
    rows = map(json.loads, done.stdout.splitlines())
    assert panes(rows) == [("00:00:00", "on_time", 1), ("00:00:30", "early", 1)]
    assert done.tally["late"] == 1


def test_text_among_numbers_draws_one_warning(pipe):
    text = "".join(f"{record(t, value)}\n" for t in (1, 11) for value in (5, "car"))
    done = pipe(text, *SECONDS)
    assert [row["sum"] for row in done.rows] == [None, None]
    assert done.stderr.count("both numbers and text") == 1
    assert done.tally["used"] == 4


def test_corrections_hold_the_whole_window_until_lateness_runs_out(start, tmp_path):
    rejects = tmp_path / "rejects.jsonl"
    job = start("-", "--follow", *SECONDS, "--lateness=10s", "--rejects", rejects)
    for text, count in ((lines(1, 11), 1), (f"{record(3, 10)}\n", 2), (lines(30, 4), 3)):
        job.write(text)
        job.until(lambda count=count: len(job.rows) >= count)
    job.process.stdin.close()
    done = job.wait()
    assert panes(done.rows, "sum") == [
        ("00:00:00", "on_time", 1),
        ("00:00:00", "late", 11),
        ("00:00:10", "on_time", 1),
        ("00:00:30", "on_time", 1),
    ]
    assert (done.tally["used"], done.tally["late"]) == (4, 1)
    assert json.loads(rejects.read_text())["record"] == record(4)


def test_running_results_come_only_when_there_is_news(start):
    job = start("-", "--follow", *SECONDS, "--early=100ms")
    for count in (1, 2):
        job.write(lines(count))
        job.until(lambda count=count: len(job.rows) >= count)
    job.process.stdin.close()
    done = job.wait()
    assert [pane[1:] for pane in panes(done.rows)] == [("early", 1), ("early", 2), ("on_time", 2)]
    assert done.tally["used"] == 2


@pytest.mark.parametrize(
    ("number", "windows"), [(signal.SIGINT, "--window=10s"), (signal.SIGTERM, "--session=5s")]
)
def test_an_interrupt_writes_open_windows_as_early(start, tmp_path, number, windows):
    append(path := tmp_path / "a.jsonl", lines(1, 2, 21))
    job = start(path, "--follow", "--time-unit=s", windows, "--idle=1h", "--early=1h")
    job.until(lambda: job.rows)
    done = job.stop(number)
    assert [pane[1:] for pane in panes(done.rows)] == [("on_time", 2), ("early", 1)]
    assert done.tally["used"] == 3


def test_every_kind_of_file_can_be_read_while_the_job_runs(run, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_output, "ROLL_SECONDS", 0.1)
    append(path := tmp_path / "in.jsonl", lines(1, 2, 21))
    jsonl, table, parquet, store = (tmp_path / f"x.{s}" for s in ("jsonl", "csv", "parquet", "db"))
    outputs = [f"--output={target}" for target in (jsonl, table, parquet, store, "-")]
    seen = {}

    def look():
        seen.update(jsonl=jsonl.read_text(), csv=table.read_text(), store=stored(store))
        return len(pq.read_table(parquet)) == 2

    done = run(path, "--follow", *SECONDS, "--idle=100ms", *outputs, read=3, then=look)
    assert [json.loads(line) for line in seen["jsonl"].splitlines()] == done.rows
    assert [row["items"] for row in csv.DictReader(seen["csv"].splitlines())] == ["2", "1"]
    assert seen["store"] == [(None, 0, 10, 2, "on_time"), (None, 20, 30, 1, "on_time")]
    assert done.tally["used"] == 3


def test_an_output_that_fails_ends_the_job_with_the_cause(pipe, tmp_path):
    (full := tmp_path / "full.jsonl").symlink_to("/dev/full")
    done = pipe(lines(1, 30), *SECONDS, "--output", full)
    assert done.code == 1
    assert "No space left on device" in done.stderr
    assert done.tally["read"] == 2


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("in --follow", "add --window or --session"),
        ("in --follow --window=1m --runner=PrismRunner", "Prism does not merge live sessions"),
        ("in/missing.jsonl --follow --window=1m", "there is no in/missing.jsonl"),
        ("missing/*.csv --follow --window=1m", "there is no missing;"),
        ("s3://bucket/logs --follow --window=1m", "needs files on this machine"),
        ("in kafka://127.0.0.1:1/events --window=1m", "add --follow"),
        ("kafka://127.0.0.1:1 --window=1m", "write kafka://host:port/topic"),
        ("in --follow --window=1m --rejects in/bad.jsonl", "among the inputs"),
        ("in --follow --window=1m --delay=999999999w", "delay must be"),
    ],
)
def test_a_wrong_call_names_its_fix(tmp_path, monkeypatch, words, advice):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    done = call("run", *words.split())
    assert done.code == 2
    assert advice in done.stderr
