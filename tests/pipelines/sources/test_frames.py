"""`--frame`: the records of one frame become one item, whose value is its expected count."""

import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest

from probstream.pipelines.sources.finite import splits
from probstream.pipelines.sources.items import frames
from probstream.pipelines.sources.stream import StreamDecoder
from support.cli import call
from support.reading import decode, follow, lines, options, read_files

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]
FLAGS = "--frame n --key cam --value cls --prob p --where cls=car"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, flags, **keywords):
    Path("in.txt").write_text(text)
    return read_files("in.txt", flags=flags, **keywords)


def scene(rng):
    """Frames as (time, camera, boxes). Some boxes are filtered, and some have no valid score."""
    return [
        (1_767_607_200 + n, cam, [box(rng) for _ in range(rng.choice([0, 1, 2, 4]))])
        for n in range(12)
        for cam in "abc"
        if rng.random() < 0.8
    ]


def box(rng):
    return {"cls": rng.choice(["car", "car", "bus"]), "p": rng.choice([0.1, 0.2, 0.75, 1, 7])}


def by_definition(shown):
    """The event of each frame that has a record which is not rejected, and the counts."""
    events, counts = [], {"used": 0, "filtered": 0, "rejected": 0}
    for time, cam, boxes in shown:
        cars = [one["p"] for one in boxes if one["cls"] == "car"]
        valid = [p for p in cars if p <= 1]
        counts["used"] += len(valid) + (not boxes)
        counts["filtered"] += len(boxes) - len(cars)
        counts["rejected"] += len(cars) - len(valid)
        if not boxes or len(cars) - len(valid) < len(boxes):
            events.append((time, cam, {round(sum(valid), 9): 1}))
    return events, counts


def check(reading, shown):
    events, counts = by_definition(shown)
    assert sorted(reading.events, key=lambda event: event[:2]) == events
    assert {name: getattr(reading.tally, name) for name in counts} == counts


@pytest.mark.parametrize("seed", SEEDS)
def test_lists_of_boxes_agree_with_plain_python(seed, monkeypatch):
    rng, flags = random.Random(seed), f"{FLAGS} --records boxes"
    for module in (frames, splits):
        monkeypatch.setattr(module, "max_gap", lambda form: 5)
    shown = scene(rng)
    records = [{"time": t, "n": t, "cam": cam, "boxes": boxes} for t, cam, boxes in shown]
    text, step = lines(*records), rng.randint(150, 900)
    check(read(text, flags, timed=True), shown)
    check(read(text, flags, timed=True, split_bytes=step, block_bytes=step // 2), shown)
    check(follow(text.encode(), flags, timed=True, step=step, restart=True), shown)
    check(decode(text.encode().splitlines(), flags, timed=True, step=rng.randint(4, 30)), shown)
    pyarrow.parquet.write_table(pa.Table.from_pylist(records), "in.parquet", row_group_size=9)
    check(read_files("in.parquet", flags=flags, timed=True, split_bytes=1), shown)


@pytest.mark.parametrize("seed", SEEDS)
def test_interleaved_rows_agree_with_plain_python(seed, monkeypatch):
    rng = random.Random(seed)
    for module in (frames, splits):
        monkeypatch.setattr(module, "max_gap", lambda form: 12)
    shown = scene(rng)
    rows = [
        (time, rng.random(), f"{time},{time},{cam},{one['cls']},{one['p']}\n")
        for time, cam, boxes in shown
        for one in boxes or [{"cls": "", "p": ""}]
    ]
    text = "time,n,cam,cls,p\n" + "".join(row for _, _, row in sorted(rows))
    step = rng.randint(100, 500)
    check(read(text, FLAGS, timed=True), shown)
    check(read(text, FLAGS, timed=True, split_bytes=step, block_bytes=step // 2), shown)
    check(follow(text.encode(), FLAGS, timed=True, step=step, restart=True), shown)


def test_a_camera_that_sees_nothing_has_rows_from_its_first_frame():
    text = lines(*({"n": n, "cam": "a", "boxes": []} for n in range(3)))
    flags = f"{FLAGS} --records boxes --derive time=n/2 --filter 'p > 0.5'"
    assert read(text, flags, timed=True).events == [(n / 2, "a", {0: 1}) for n in range(3)]
    assert len(StreamDecoder("in", options(flags)).feed(text.encode()).events) == 2


def test_a_quiet_camera_holds_live_frames_back_for_ten_seconds_and_is_not_overtaken():
    decoder = StreamDecoder("in", options("--frame time"))
    rows = [{"time": 0, "key": "quiet"}, *({"time": t, "key": "busy"} for t in range(12))]
    rows = [row | {"prob": 0.5} for row in rows]
    assert not len(decoder.feed(lines(*rows[:-1]).encode()).events)
    assert decoder.feed(lines(rows[-1]).encode()).events.keys.to_pylist() == ["quiet"] + 11 * [
        "busy"
    ]


@pytest.mark.parametrize(
    ("numbers", "warning"), [("1,1,2,3", ""), ("1,1,3", "numbers skip"), ("1,2,1", "lie apart")]
)
def test_signs_of_missing_or_divided_frames(numbers, warning):
    said = read("n,prob\n" + "".join(f"{n},0.5\n" for n in numbers.split(",")), "--frame n").said
    assert warning in said
    assert said.count("warning") == bool(warning)


def test_a_frame_ends_with_its_message_and_with_its_file():
    reading = decode([b'[{"n": 1, "prob": 0.5}, {"n": 1, "prob": 0.25}]'] * 2, "--frame n", step=1)
    assert reading.items == [{0.75: 1}] * 2
    assert "send a frame's records in one message" in reading.said
    for name in "abc":
        Path(f"{name}.jsonl").write_text(lines(*[{"n": 1, "prob": 0.5}] * 2))
    assert read_files("*.jsonl", flags="--frame n").items == [{1: 1}] * 3
    by_file = read_files("*.jsonl", flags="--frame @file")
    assert (by_file.items, "a file with no rows is no frame" in by_file.said) == (
        [{1: 1}] * 3,
        True,
    )


def test_the_default_results_are_the_mean_the_peak_and_the_quantiles():
    Path("in.csv").write_text("n,prob\n1,0.5\n1,1\n2,\n3,0.75\n,0.5\n")
    outcome = call("run", "in.csv", "--frame=n")
    (row,) = outcome.rows
    assert (row["items"], row["avg"], row["max"], row["median"]) == (3, 0.75, 1.5, 0.75)
    assert "count" not in row
    assert "in.csv:6: the --frame column is empty" in outcome.stderr


@pytest.mark.parametrize(
    ("flags", "is_named"),
    [("", True), ("--item trackId", True), ("--entity trackId", False), ("--frame n", False)],
)
def test_counting_sightings_beside_the_id_of_a_track_names_entity(flags, is_named):
    text = lines({"n": 1, "trackId": 7, "prob": 0.5})
    assert ("give --entity trackId" in read(text, flags).said) == is_named
