"""`--entity`: every way to run a job counts the same things."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import apache_beam as beam
import pytest

from probstream.pipelines import summarize
from probstream.pipelines.errors import UsageError
from probstream.pipelines.live import FollowFiles
from probstream.pipelines.runners.live.engine import LocalSink
from probstream.transforms import Pooling, Summarize, Windows
from support import entries
from support.cli import call

SEEN = [
    (1, "gate", 7, "car", 0.75),
    (2, "gate", 7, "truck", 0.5),
    (2, "yard", 7, "car", 0.5),  # An id belongs to its key.
    (3, "gate", 8, "bus", 1),  # Seen once, and filtered.
    (4, "yard", 7, "car", 0.25),
    (8, "gate", 7, "car", 1),  # The id is used again, by a thing that ends in the next window.
    (11, "gate", 7, "car", 0.5),
    (12, "gate", None, "car", 1),
    (entries.CLOSED_BY, "gate", 9, "car", 1),
    (entries.CLOSED_BY, "gate", 9, "car", 1),
]
LINES = [
    json.dumps(dict(zip(("time", "key", "id", "value", "prob"), x, strict=True))) for x in SEEN
]
OPTIONS = {"entity": "id", "entity_gap": "3s", "min_sightings": 2, "time_unit": "s"}
COUNTS = {
    ("gate", 0, "car"): 0.375,
    ("gate", 0, "truck"): 0.25,
    ("yard", 0, "car"): 0.375,
    ("gate", 10, "car"): 0.75,
}
ON_FLINK = [pytest.mark.flink, pytest.mark.timeout(600)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, *lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines))
    return name


@pytest.mark.parametrize(
    "entry",
    [
        entries.finite_command,
        entries.live_command,
        entries.notebook,
        pytest.param(entries.finite_on_flink, marks=ON_FLINK),
        pytest.param(entries.live_on_flink, marks=ON_FLINK),
    ],
)
def test_things_are_counted_and_records_add_up(entry, request):
    answer = entry(LINES, OPTIONS, request)
    assert answer.counts == COUNTS
    assert answer.rejects == ["the --entity column is empty"]
    assert "read 10 records: 8 used, 1 filtered, 1 rejected, 0 late" in answer.said


def test_a_pipeline_of_ones_own_gives_the_same_windows_to_source_and_summary():
    windows, panes = Windows(size=10, pooling=Pooling(entity_gap=3, min_sightings=2)), []
    pipeline = beam.Pipeline()
    source = FollowFiles(entries._pipe(LINES), windows, entity="id", time_unit="s")
    pipeline | source | Summarize.Events(windows) | LocalSink(panes.extend)
    pipeline.run().wait_until_finish()
    counts = {
        (pane.key, pane.start // 10**6, entry["value"]): entry["count"]
        for pane in panes
        for entry in pane.summary.estimate()["top"]
    }
    assert counts == COUNTS | {("gate", entries.CLOSED_BY, "car"): 1}
    with pytest.raises(UsageError, match="give both entity=COLUMN and Windows"):
        FollowFiles("in.jsonl", Windows(size=10), entity="id")


def test_updates_of_one_object_are_one_item():
    """A recorder that publishes an object again each time its best score changes."""
    updates = (
        {
            "before": {"id": "x", "top_score": old},
            "after": {"id": "x", "label": "dog", "top_score": new},
        }
        for old, new in ((0, 0.55), (0.55, 0.8), (0.8, 0.8))
    )
    flags = "--entity=after.id", "--pool=max", "--value=after.label", "--prob=after.top_score"
    (row,) = call("run", write("updates.jsonl", *map(json.dumps, updates)), *flags).rows
    assert (row["items"], row["count"]) == (1, 0.8)


def test_all_the_rows_of_a_filtered_things_items_are_filtered():
    rows = (
        "f,id,value,prob",
        "1,a,car,0.5",
        "1,a,bus,0.25",
        "1,b,car,0.5",
        "1,b,bus,0.5",
        "2,a,car,1",
    )
    outcome = call("run", write("in.csv", *rows), "--item=f", "--entity=id", "--min-sightings=2")
    assert [(row["items"], row["count"]) for row in outcome.rows] == [(1, 0.875)]
    assert (outcome.tally["used"], outcome.tally["filtered"]) == (3, 2)


def test_a_run_that_filters_every_thing_says_so(capsys):
    seen = {"id": [1, 2, None], "value": ["car"] * 3}
    assert len(summarize(seen, entity="id", min_sightings=2)) == 0
    said = capsys.readouterr().err
    assert "warning: no thing has as many sightings as --min-sightings" in said
    assert "0 used, 2 filtered, 1 rejected" in said


def test_a_thing_has_the_truth_of_a_sighting_that_did_not_list_it():
    seen = {"id": [1, 1], "value": ["car", "truck"], "prob": [1, 0.5], "real": [None, "car"]}
    (row,) = summarize(seen, entity="id", truth="real").to_pylist()
    assert (row["checked"], row["brier"]) == (1, 0.5**2 + 0.25**2)


def test_a_store_refuses_another_pooling():
    job = "run", write("in.jsonl", *LINES), "--window=10s", "--time-unit=s", "-oout.db"
    assert call(*job, "--entity=id").code == 0
    for other in ([], ["--entity=id", "--entity-gap=3s"]):
        refused = call(*job, *other)
        assert refused.code == 2
        assert "was written with --entity (--entity-gap 1m --pool mean" in refused.stderr
    with closing(sqlite3.connect("out.db")) as store:
        assert store.execute("SELECT sum(items) FROM probstream_windows").fetchone() == (4,)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--pool=max"], "--pool needs --entity COL"),
        (["--entity=id", "--min-sightings=0"], "from 1 up"),
        (["--entity=id", "--entity-gap=0"], "the entity gap must be a positive"),
        (["--entity=id", "--independent"], "either --independent or --entity"),
    ],
)
def test_a_wrong_call_is_named(flags, message):
    outcome = call("run", "in.jsonl", *flags)
    assert outcome.code == 2
    assert message in outcome.stderr
