"""`--entity` on live input: lateness, early panes, checkpoints, crashes and memory."""

import json
import random
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import pytest

from probstream.pipelines.runners.live.checkpoint_format import Checkpoint
from support import kills
from support.live import append, record
from support.results import close_to
from support.things import draw_sightings, things_by_window, things_of

INPUT = Path("in.jsonl")
JOB = (INPUT, "--follow", "--entity=id", "--time-unit=s", "--idle=1h", "--aggregates=count")
SAVING = ("--checkpoint=state", "--checkpoint-every=1h")
SHAPES = {
    "--window=10s": {"size": 10},
    "--window=10s --slide=5s": {"size": 10, "slide": 5},
    "--session=3s": {"gap": 3},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    INPUT.touch()


def see(*pairs):
    append(INPUT, "".join(f"{record(time, id=entity)}\n" for time, entity in pairs))


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def panes(rows):
    return [(seconds(row["window_start"]), row["pane"], row["items"]) for row in rows]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 9))]
)
def test_stops_and_crashes_change_no_thing_and_no_count(run, seed):
    rng = random.Random(seed)
    flags, shape = list(SHAPES.items())[seed % 3]
    options = {"entity_gap": rng.choice([2, 6]), "pool": rng.choice(["mean", "max"])}
    sightings = sorted(draw_sightings(rng, 120), key=lambda one: one.time + rng.uniform(0, 3))
    job = (*JOB, *flags.split(), "--delay=3s", "--min-sightings=2", *SAVING, "-oout.jsonl")
    job += (f"--entity-gap={options['entity_gap']}s", f"--pool={options['pool']}")
    lines = [
        json.dumps({"time": one.time, "key": one.key, "id": one.entity, "dist": one.dist}) + "\n"
        for one in sightings
    ]
    cuts = [0, *sorted(rng.sample(range(20, 120), 3)), 120]
    for life, (start, stop) in enumerate(pairwise(cuts)):
        append(INPUT, "".join(lines[start:stop]))
        run(*job, read=stop, crash=life == 1 or rng.random() < 0.3)
    closing = {"time": 100, "key": "z", "id": "last", "dist": {"car": 1}}
    append(INPUT, f"{json.dumps(closing)}\n")
    tally = run(*job, read=121).tally

    things, filtered = things_of(sightings, min_sightings=2, **options)
    expected = {
        window: ["on_time", len(members), sum(sum(one.dist.values()) for one in members)]
        for window, members in things_by_window(things, **shape).items()
    }
    rows = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
    found = {
        (row["key"], seconds(row["window_start"]), seconds(row["window_end"])): [
            row[name] for name in ("pane", "items", "count")
        ]
        for row in rows
    }
    assert (len(rows), found) == (len(expected), close_to(expected))
    assert (tally["filtered"], tally["used"]) == (filtered, 121 - filtered)


def test_a_sighting_that_might_continue_a_counted_thing_is_late(run):
    """Without --entity, the record at 12 s would be in time for its own window."""
    see((8, "a"), (16, "b"), (12, "a"), (15, "b"), (40, "c"))
    outcome = run(*JOB, "--window=10s", "--entity-gap=5s", "--delay=0", read=5)
    assert panes(outcome.rows) == [(0, "on_time", 1), (10, "on_time", 1), (40, "early", 1)]
    assert outcome.tally["late"] == 1
    assert "in.jsonl:3: the things last seen an --entity-gap before it had been" in outcome.stderr


def test_a_window_waits_for_its_lateness_and_a_stop_before_that_is_early(run):
    see((8, "a"), (16, "b"), (12, "a"), (1, "c"), (9, "d"), (17, "b"))
    outcome = run(*JOB, "--window=10s", "--entity-gap=5s", "--delay=0", "--lateness=20s", read=6)
    assert sorted(panes(outcome.rows)) == [(0, "early", 2), (10, "early", 2)]
    assert outcome.tally["used"] == 6


def test_early_panes_hold_the_things_that_have_ended(run):
    see((1, "a"), (2, "a"), (20, "b"), (21, "b"))
    job = (*JOB, "--window=1m", "--entity-gap=2s", "--delay=0", "--early=50ms", "-oout.jsonl")
    run(*job, *SAVING, read=4, then=lambda: Path("out.jsonl").read_text())
    assert panes(map(json.loads, Path("out.jsonl").read_text().splitlines())) == [(0, "early", 1)]


def test_state_follows_the_things_in_view_and_refuses_another_pooling(run):
    job, sizes = (*JOB, "--window=1d", "--entity-gap=2s", "--delay=0", *SAVING), []
    for start, stop in ((0, 100), (100, 1000)):
        see(*((time, f"{time // 2}-{n}") for time in range(start, stop) for n in range(10)))
        run(*job, read=10 * stop)
        newest = Checkpoint.decode(max(Path("state").glob("*.checkpoint")).read_bytes())
        cells = (cell for slot in newest.slots for cell in slot.cells.items())
        sizes.append(sum(sum(map(len, parts)) for name, parts in cells if "things" in name))
    assert 0 < sizes[1] < 2 * sizes[0]
    refused = run(*job, "--pool=max")
    assert refused.code == 2
    assert 'pool was not set and is now "max"' in refused.stderr


@pytest.mark.slow
def test_every_output_is_an_unbroken_runs_after_a_kill_at_each_moment(tmp_path, monkeypatch):
    flags = ["--window=10s", "--key=key", "--entity=key", "--entity-gap=300ms"]
    monkeypatch.setitem(kills.WINDOWS, "things", flags)
    outputs = kills.trial(kills.Logs(tmp_path / "logs"), "things", tmp_path, len(kills.MOMENTS), 0)
    for output in outputs:  # Means are rounded, so last digits and the order of ties may differ.
        for name in ("JSON Lines", "Parquet", "standard output, less repeats"):
            for row in output[name]:
                row["top"] = [entry["count"] for entry in row["top"]]
        for row in output["CSV"]:
            row.update(count=float(row["count"]), sum=float(row["sum"]))
    assert kills.differences(*outputs) == []
