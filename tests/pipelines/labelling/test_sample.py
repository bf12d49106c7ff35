"""`--sample` draws uniformly, draws the same on every runner, and never costs anyone a label."""

import codecs
import csv
import json
import random
from pathlib import Path

import pytest

from probstream.pipelines import summarize
from probstream.pipelines.job.job import Job
from probstream.pipelines.labelling.ids import SampledItem
from probstream.pipelines.labelling.sample_file import GrowingSample
from probstream.pipelines.labelling.sampler import Sampler, SampleRow
from probstream.pipelines.sources.finite import planning
from probstream.pipelines.sources.finite.splits import read_split
from support import entries
from support.cli import call
from support.live import Sender, source


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def records(count):
    rng = random.Random(count)
    return [
        json.dumps({"n": n, "time": 30 * n // count, "key": rng.choice("ab"), "dist": {"car": 0.5}})
        for n in range(count)
    ]


def write(name, lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines))
    return name


def rows_of(name):
    with Path(name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file) if name.endswith("csv") else map(json.loads, file))


def sample(data, size, **options):
    summarize(data, sample=size, sample_to="sample.jsonl", **options)
    return rows_of("sample.jsonl")


def drawn(inputs, block_bytes=1 << 20, **options):
    job = Job(inputs=tuple(inputs), sample_to="s.csv", **options)
    plan = planning.plan(job.inputs, job.read, bool(job.window), Path(), block_bytes=block_bytes)
    sampler = Sampler(job)
    for batch in (batch for split in plan.splits for batch in read_split(split)):
        sampler.keep(sampler.draw(batch))
    return sampler.kept


@pytest.mark.parametrize(
    "entry",
    [
        entries.finite_command,
        entries.live_command,
        pytest.param(entries.finite_on_flink, marks=pytest.mark.flink),
        pytest.param(entries.live_on_flink, marks=pytest.mark.flink),
    ],
)
@pytest.mark.parametrize(
    "things", [{}, {"entity": "n", "entity_gap": "1s"}], ids=["items", "things"]
)
def test_every_runner_draws_the_same_sample(entry, things, request):
    closing = json.dumps({"n": 0, "time": entries.CLOSED_BY, "dist": {"end": 1}})
    lines, options = [*records(300), closing, closing], {"time_unit": "s", "key": "key"} | things
    expected = sample(write("own.jsonl", lines), 0.2, window=10, **options)
    entry(lines, options | {"sample": "20%", "sample_to": "other.jsonl"}, request)
    assert 35 < len(expected) < 85
    found, wanted = (
        sorted((row for row in rows if "car" in row["dist"]), key=str)
        for rows in (rows_of("other.jsonl"), expected)
    )
    assert found == wanted


@pytest.mark.parametrize("size", [40, "10%"])
@pytest.mark.parametrize("window", [None, 10])
def test_the_sample_does_not_depend_on_how_files_are_batched(size, window):
    lines = records(600)
    names = [write("large.jsonl", lines)]
    names += [write(f"{n}.jsonl", lines[3 * n : 3 * n + 3]) for n in range(30)]
    whole = drawn(names, sample=size, window=window, time_unit="s")
    assert len(whole) >= 40
    assert drawn(names[::-1], 700, sample=size, window=window, time_unit="s") == whole


def test_rotation_changes_no_draw():
    before = drawn([write("app.log", records(200))], sample="20%", window=10, time_unit="s")
    Path("app.log").rename("app.log.1")
    assert drawn(["app.log.1"], sample="20%", window=10, time_unit="s") == before != []


@pytest.mark.slow
def test_messages_are_drawn_by_partition_and_offset(topic):
    sender = Sender(url := topic(partitions=2))
    job = Job(inputs=(url,), window=10, sample="25%", sample_to="s.csv")

    def serials(reader, count):
        found = []
        while count:
            for batch in reader.poll():
                found += [row.item.serial for row in Sampler(job).draw(batch)]
                count -= len(batch.events)
        return found

    first, in_pieces = source(url).open(), []
    for partition in (0, 1, 0, 1):
        sender.send(*[5] * 100, partition=partition)
        in_pieces += serials(first, 100)
    at_once = serials(replay := source(url).open(), 400)
    first.close(), replay.close()
    assert sorted(in_pieces) == sorted(set(at_once))
    assert 65 < len(at_once) < 135


def test_every_item_is_equally_likely_over_seeds():
    job = Job(inputs=(write("in.jsonl", records(20)),))
    (split,) = planning.plan(job.inputs, job.read, False, Path()).splits
    (batch,), times = read_split(split), [0] * 20
    for seed in range(300):
        sampler = Sampler(Job(inputs=job.inputs, sample=5, sample_to="s.csv", seed=seed))
        for row in sampler.draw(batch):
            times[json.loads(row.record)["n"]] += 1
    assert sum(times) == 1500
    assert sum((n - 75) ** 2 / (75 * 0.75) for n in times) < 46  # χ², 19 degrees, at 99.9%.


@pytest.mark.parametrize(
    ("files", "line", "options"),
    [
        (1, {"time": 5, "value": 1}, {"window": 10, "time_unit": "s"}),
        (200, {"value": 1}, {}),
        (1, {"found": [{"value": 1}] * 100}, {"records": "found"}),
        (1, {"values": [1] * 100, "probs": [0.5] * 100}, {"independent": True}),
    ],
)
def test_identical_items_are_drawn_independently(files, line, options):
    each = 1000 // files // (100 if "value" not in line else 1)
    names = [write(f"{n}.jsonl", [json.dumps(line)] * each) for n in range(files)]
    rows = drawn(names, sample="10%", **options)
    assert 65 < len({row.item.to_id() for row in rows}) < 135
    assert len(drawn(names, sample=37, **options)) == 37


def test_a_larger_sample_begins_with_a_smaller_one():
    name = write("in.jsonl", records(100))
    assert sample(name, 30)[:10] == sample(name, 10)
    assert len(sample(name, 500)) == 100


def test_a_row_is_an_item_that_was_used_with_all_its_records():
    lines = ["n,site,value,prob", "1,a,car,0.5", "1,a,bus,0.25", "2,b,car,1", "3,a,car,7"]
    (row,) = sample(write("in.csv", lines), "100%", item="n", where={"site": "a"})
    assert row | {"id": ""} == {
        "id": "",
        "time": None,
        "key": None,
        "dist": {"car": 0.5, "bus": 0.25},
        "record": "1,a,car,0.5\n1,a,bus,0.25",
        "truth": None,
    }


def test_text_stays_text_in_a_spreadsheet():
    kept = ["gate", "cam-12", "42", "Zürich", "a;b"]
    marked = ["=1+1", "007", "12345678901234567", "1-2", "2026-01-05", "MAR1", "1e5", "TRUE", "1.0"]
    lines = [json.dumps({"key": key, "value": "=A1"}) for key in (*kept, *marked, "two\nlines")]
    summarize(write("in.jsonl", lines), key="key", sample="100%", sample_to="sample.csv")
    rows = rows_of("sample.csv")
    assert list(rows[0]) == ["id", "time", "key", "dist", "record", "truth"]
    assert {row["key"] for row in rows} == {*kept, *(f"'{key}" for key in marked), r"two\nlines"}
    assert {SampledItem.from_id(row["id"]).key for row in rows} == {*kept, *marked, "two\nlines"}
    assert Path("sample.csv").read_bytes().startswith(codecs.BOM_UTF8)


@pytest.mark.parametrize("edit", [(",\n", ",car\n"), ("truth\n", "truth,verdict\n")])
def test_a_finite_run_leaves_labels_alone(edit, capsys):
    name, path = write("in.jsonl", records(50)), Path("sample.csv")
    summarize(name, sample=5, sample_to=path)
    path.write_text(labelled := path.read_text().replace(*edit, 1))
    summarize(name, sample=5, sample_to=path)
    assert "holds this sample and has been edited" in capsys.readouterr().err
    summarize(name, sample=9, sample_to=path)
    assert "sample.csv holds labels" in capsys.readouterr().err
    assert (path.read_text(), len(rows_of("sample-2.csv"))) == (labelled, 9)


def some_rows(*numbers):
    fields = 0, "k", {"car": 0.5}, None, None, None
    return [SampleRow(n, SampledItem(f"{n:08x}" * 2, *fields), f"record {n}") for n in numbers]


@pytest.mark.parametrize("name", ["sample.csv", "sample.jsonl"])
def test_after_a_kill_at_any_byte_each_row_is_there_once(name):
    GrowingSample(path := Path(name)).write(some_rows(1, 2))
    whole = path.read_bytes()
    for cut in (*range(0, len(whole), 7), len(whole) - 2, len(whole) - 1):
        path.write_bytes(whole[:cut])
        GrowingSample(path).write(some_rows(1, 2))
        assert path.read_bytes() == whole, cut


def test_a_live_job_neither_cuts_nor_spoils_a_file_that_was_edited():
    GrowingSample(path := Path("sample.csv")).write(some_rows(1))
    path.write_text(path.read_text().rstrip("\n") + "car")
    (sink := GrowingSample(path)).write(some_rows(1, 2))
    assert [row["truth"] for row in rows_of("sample.csv")] == ["car", ""]
    path.write_bytes(saved := path.read_text().encode("utf-16"))
    sink.write(some_rows(3))
    GrowingSample(path).write(some_rows(1, 2, 3, 4))
    assert path.read_bytes() == saved
    assert [row["record"] for row in rows_of("sample-2.csv")] == ["record 3", "record 4"]


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        ("--sample 300", "go together"),
        ("--sample 0 --sample-to s.csv", "a share such as 0.1%"),
        ("--sample 0.5 --sample-to s.csv", "a share such as 0.1%"),
        ("--sample 101% --sample-to s.csv", "a share such as 0.1%"),
        ("--sample 3 --sample-to s.db", "ends in .csv or .jsonl"),
        ("--sample 3 --sample-to s.csv --follow --window 1m", "takes a share"),
        ("--sample 3 --sample-to s.csv --frame n", "no truth to label"),
        ("--sample 3 --sample-to in.jsonl", "is also an input"),
        ("--sample 3 --sample-to s.csv -o s.csv", "named twice"),
    ],
)
def test_a_wrong_call_is_refused(flags, error):
    outcome = call("run", write("in.jsonl", records(3)), *flags.split())
    assert (outcome.code, error in outcome.stderr) == (2, True), outcome.stderr
