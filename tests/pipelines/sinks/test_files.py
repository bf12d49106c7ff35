"""Finite files appear whole; live files can be read, and carried on."""

import csv
import io
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pyarrow.parquet as pq
import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.results.record_counts import Reject
from probstream.pipelines.sinks import parquet
from support.cli import COMMAND
from support.results import MINUTES, result, settings, write
from support.services import wait_for
from support.sinks import check_outputs, open_output, open_rejects

SUFFIXES = ["jsonl", "csv", "parquet"]
ON_A_SMALL_DISK = [
    sys.executable,
    "-c",
    "import resource, sys; from probstream.pipelines.cli import main; "
    "resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000)); sys.exit(main())",
]


def keys(path):
    if path.suffix == ".parquet":
        return pq.read_table(path)["key"].to_pylist()
    with path.open(newline="") as file:
        rows = csv.DictReader(file, strict=True) if path.suffix == ".csv" else map(json.loads, file)
        return [row["key"] for row in rows]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_finite_file_appears_whole_or_not_at_all(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(parquet, "_GROUP_ROWS", 10)
    path = tmp_path / f"x.{suffix}"
    with open_output(str(path), MINUTES) as output:
        output.write([result("old")])
        assert not path.exists()
    with pytest.raises(KeyboardInterrupt), open_output(str(path), MINUTES) as output:
        output.write([result("new")] * 11)
        raise KeyboardInterrupt
    assert (keys(path), list(tmp_path.iterdir())) == (["old"], [path])


def test_a_full_disk_is_said_and_leaves_nothing(tmp_path):
    write(tmp_path / "x.db", [result(str(key), items=key) for key in range(1, 50)])
    (folder := tmp_path / "out").mkdir()
    for suffix in ("csv", "parquet"):
        many = ",".join(str(share / 1000) for share in range(300))
        flags = ["query", tmp_path / "x.db", "--quantiles", many, "-o", folder / f"x.{suffix}"]
        done = subprocess.run([*ON_A_SMALL_DISK, *flags], capture_output=True, text=True)
        assert done.stderr == f"probstream: error: cannot write {flags[-1]}: File too large\n"
        assert (done.returncode, list(folder.iterdir())) == (1, [])


@pytest.mark.parametrize("unbuffered", ["1", ""])
def test_standard_output_that_fills_up_fails_the_command(tmp_path, unbuffered):
    write(tmp_path / "x.db", [result(str(key)) for key in range(300)])
    with (tmp_path / "out").open("wb") as out:
        done = subprocess.run(
            [*ON_A_SMALL_DISK, "query", tmp_path / "x.db"],
            stdout=out,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    assert done.stderr == b"probstream: error: cannot write standard output: File too large\n"
    assert done.returncode == 1


@pytest.mark.parametrize("buffering", [0, -1])
def test_a_pipe_that_takes_a_little_at_a_time_gets_every_row(monkeypatch, buffering):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    names = [str(key) for key in range(500)]
    with ThreadPoolExecutor(1) as pool, os.fdopen(reader, "rb") as source:
        taken = pool.submit(source.read)
        with io.TextIOWrapper(os.fdopen(writer, "wb", buffering), write_through=True) as out:
            monkeypatch.setattr(sys, "stdout", out)
            write("-", [result(name) for name in names])
        assert [json.loads(line)["key"] for line in taken.result().splitlines()] == names


def test_a_reader_that_leaves_does_not_cost_the_other_outputs(tmp_path):
    write(tmp_path / "x.db", [result("a"), result("b")])
    reader, writer = os.pipe()
    os.close(reader)
    flags = ["query", tmp_path / "x.db", "-o", "-", "-o", tmp_path / "x.csv"]
    done = subprocess.run([*COMMAND, *flags], stdout=writer)
    os.close(writer)
    assert (done.returncode, keys(tmp_path / "x.csv")) == (0, ["a", "b"])


def test_replacing_a_file_keeps_its_link_and_its_mode(tmp_path):
    real, link = tmp_path / "real.jsonl", tmp_path / "link.jsonl"
    real.touch(0o600)
    link.symlink_to(real)
    write(link, [result()])
    assert (link.is_symlink(), keys(real), real.stat().st_mode & 0o777) == (True, ["k"], 0o600)


def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit(pipe.read_text)
        with open_rejects(str(pipe)) as output:
            output.write([Reject("why", "here", "this")])
    assert json.loads(reader.result())["reason"] == "why"
    assert pipe.is_fifo()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_live_file_is_readable_as_it_grows_and_across_restarts(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(parquet, "ROLL_SECONDS", 0.05)
    path, written = tmp_path / f"x.{suffix}", []
    for run in "ab":
        check_outputs([str(path)], MINUTES, [], live=True)
        with open_output(str(path), MINUTES, live=True) as output:
            for number in range(3):
                written.append(f"{run}{number}")
                output.write([result(written[-1])])
            wait_for(lambda: keys(path) == written, "the rows")


def test_live_parquet_gathers_batches_and_keeps_them_when_the_job_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "ROLL_SECONDS", 1000)
    path = tmp_path / "x.parquet"
    with pytest.raises(KeyError), open_output(str(path), MINUTES, live=True) as output:
        for key in "abcd":
            output.write([result(key)])
        raise KeyError
    assert (keys(path), len(list(path.iterdir()))) == (list("abcd"), 2)


@pytest.mark.parametrize("suffix", ["jsonl", "csv"])
def test_a_kill_at_any_byte_costs_only_the_row_being_written(tmp_path, suffix):
    job = settings({"aggregates": ["count"]}, size=60)
    path, before = tmp_path / f"x.{suffix}", ["a", 'b\n"é']
    write(path, [result(key, job=job) for key in before], job)
    data, after = path.read_bytes(), result("after", job=job)
    second = data.index(b"\n", data.index(b"on_time")) + 1
    for size in range(len(data) + 1):
        path.write_bytes(data[:size])
        write(path, [after], job, live=True)
        # A JSON object is known to be whole without its line break.
        whole = sum(size >= end - (suffix == "jsonl") for end in (second, len(data)))
        assert keys(path) == [*before[:whole], "after"]
    assert data[second:-2] in (tmp_path / f"x.{suffix}.torn").read_bytes()


def test_a_rotated_file_starts_again_with_its_header(tmp_path):
    path = tmp_path / "x.csv"
    with open_output(str(path), MINUTES, live=True) as output:
        output.write([result("a")])
        old = path.rename(tmp_path / "old.csv")
        output.write([result("b")])
    assert (keys(old), keys(path)) == (["a"], ["b"])


@pytest.mark.parametrize(
    ("name", "live", "message"),
    [
        ("x.csv", True, "other columns"),
        ("x.parquet", True, "other columns"),
        ("x.parquet", False, "is a file"),
    ],
)
def test_a_live_job_does_not_add_to_what_would_not_match(tmp_path, name, live, message):
    job, path = settings({"aggregates": ["count"]}, size=60), tmp_path / name
    write(path, [result(job=job)], job, live=live)
    with pytest.raises(UsageError, match=message):
        check_outputs([str(path)], MINUTES, [], live=True)
    with pytest.raises(UsageError, match=message):
        open_output(str(path), MINUTES, live=True)
    assert keys(path) == ["k"]
