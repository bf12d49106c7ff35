"""A job that release 0.2.0 began goes on under the same command, in its files' own columns.

That release wrote the folders under stored/outputs-0.2.0. Never write them again.
"""

import csv
import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from support.live import append, record

JOB = "in.jsonl --follow --window=10s --time-unit=s --delay=0 --idle=1h --checkpoint=state"
FLAGS = {
    "all": "--aggregates=all --truth=answer",
    "values": "--per-value",
    "checked-values": "--per-value --truth=answer --aggregates=all",
}


def resume(name, tmp_path, monkeypatch, run, *more):
    shutil.copytree(Path(__file__).parent / "stored/outputs-0.2.0" / name, tmp_path / name)
    monkeypatch.chdir(tmp_path / name)
    lines = (record(time, "car", prob=0.75, answer="car") for time in (12, 21, 31))
    append(Path("in.jsonl"), "".join(f"{line}\n" for line in lines))
    return run(*JOB.split(), *FLAGS[name].split(), "-ox.csv", "-ox.parquet", *more, read=5)


@pytest.mark.parametrize("name", FLAGS)
def test_the_checkpoint_and_the_files_go_on(name, tmp_path, monkeypatch, run):
    done = resume(name, tmp_path, monkeypatch, run, "-onew.jsonl")
    assert (done.code, done.stderr.count("goes on in its own columns")) == (0, 2), done.stderr
    header, *cells = csv.reader(Path("x.csv").read_text().splitlines())
    assert {len(row) for row in cells} == {len(header)}
    assert [float(row[header.index("count")]) for row in cells] == [0.75, 1.5, 0.75]
    table = pq.read_table("x.parquet")
    assert (table.column_names, table["count"].to_pylist()) == (header, [0.75, 1.5, 0.75])

    # The window that was open lacks what the old state did not keep. The next one has it all.
    resumed, fresh = map(json.loads, Path("new.jsonl").read_text().splitlines())
    assert list(fresh)[: len(header)] == header
    if name == "all":
        assert (resumed["accuracy"], fresh["accuracy"]) == (None, 0.75)
    if name == "checked-values":
        assert (resumed["corrected"], fresh["corrected"]) == (None, 1)


def test_a_file_that_lacks_an_older_column_is_still_refused(tmp_path, monkeypatch, run):
    done = resume("values", tmp_path, monkeypatch, run, "--truth=answer", "--checkpoint=other")
    assert (done.code, "x.csv has other columns" in done.stderr) == (2, True)
