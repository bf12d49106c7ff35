"""Outputs that are refused before any work."""

import subprocess
from pathlib import Path

import pytest

from probstream.pipelines.addresses.targets import is_local, wants_sketches
from probstream.pipelines.errors import UsageError
from support.cli import COMMAND
from support.results import MINUTES
from support.sinks import check_outputs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in/deep").mkdir(parents=True)
    Path("folder.csv").mkdir()
    Path("in/a.csv").write_text("value\n1\n")
    Path("soft.csv").symlink_to("in/a.csv")
    Path("hard.csv").hardlink_to("in/a.csv")


@pytest.mark.parametrize(
    ("targets", "inputs", "options", "message"),
    [
        (["x.xlsx"], [], {}, "cannot tell what kind"),
        (["s3://bucket/x.csv"], [], {}, "cannot tell what kind"),
        (["kafka://127.0.0.1:1"], [], {}, "not a Kafka address"),
        (["missing/x.db"], [], {}, "there is no folder"),
        (["folder.csv"], [], {}, "it is a folder"),
        (["x.csv", "./x.csv"], [], {}, "named twice"),
        (["x.jsonl"], [], {"rejects": "x.jsonl"}, "named twice"),
        (["-"], [], {"rejects": "x.csv"}, "JSON Lines"),
        (["in/../in/a.csv"], ["in/a.csv"], {}, "also an input"),
        (["soft.csv"], ["in/a.csv"], {}, "also an input"),
        (["hard.csv"], ["in/a.csv"], {}, "also an input"),
        (["in/a.csv"], ["in"], {}, "among the inputs"),
        (["in/a.csv"], ["i*/*.csv"], {}, "among the inputs"),
        (["in/deep/new.csv"], ["in"], {"live": True}, "among the inputs"),
        (["in/deep/new.csv"], ["in/**/*.csv"], {"live": True}, "among the inputs"),
        (["in/new.csv"], ["in/**/*.csv"], {"live": True}, "among the inputs"),
        (["new.csv"], ["new.csv"], {"live": True}, "among the inputs"),
        (["-"], ["in/*"], {"live": True, "rejects": "in/bad.jsonl"}, "among the inputs"),
        (["kafka://127.0.0.1:1/t"], ["kafka://127.0.0.1:1/t"], {}, "its own output"),
    ],
)
def test_refused(targets, inputs, options, message):
    with pytest.raises(UsageError, match=message):
        check_outputs(targets, MINUTES, inputs, **options)


def test_what_is_allowed_is_not_created():
    before = set(Path().rglob("*"))
    targets = ["-", "in/new.jsonl", "in/deep/new.csv", "x.db"]
    check_outputs(targets, MINUTES, ["in/*.csv"], live=True, rejects="x.db")
    check_outputs(["in/new.csv"], MINUTES, ["in"])
    assert set(Path().rglob("*")) == before


def test_the_file_behind_standard_input_is_an_input():
    with Path("in/a.csv").open() as file:
        done = subprocess.run([*COMMAND, "run", "-", "-o", "in/a.csv"], stdin=file)
    assert (done.returncode, Path("in/a.csv").read_text()) == (2, "value\n1\n")


def test_kinds():
    assert [wants_sketches([t]) for t in ("-", "x.csv", "x.DB", "postgres://h/d")] == [0, 0, 1, 1]
    assert [is_local(t) for t in ("-", "bad", "x.db", "postgresql://h/d", "kafka://h/t")] == [
        1,
        1,
        1,
        0,
        0,
    ]
