"""Every CombineFn on a Kafka topic, beside the command line's results for the same records."""

import dataclasses
import json
import random
from datetime import datetime

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows

from probstream import transforms
from probstream.pipelines.live import ReadKafka
from probstream.transforms import Summarize, ToElements, Windows

from .cli import call
from .live import Sender
from .services import wait_for
from .truth import close

ORIGIN = 1_767_571_200
CHANCE = "count(3)>=2"
BOUNDED = {
    "DistinctFn": "distinct_count",
    "RepeatRateFn": "repeat_rate",
    "MinFn": "min",
    "MaxFn": "max",
}
FNS = [name for name in transforms.__all__ if name.endswith("Fn")]


def draw():
    """Three minutes of two keys and the null one, a little out of order."""
    rng = random.Random(0)
    return [
        {
            "time": ORIGIN + max(0, second - rng.uniform(0, 3)),
            "key": rng.choice(["a", "b", None]),
            "values": (values := rng.sample(range(6), 3)),
            "probs": [rng.randint(1, 42) / 128 for _ in values],
            "seen": rng.choice([*values, 9]),
        }
        for second in range(180)
    ]


def build(pipeline, url, path):
    # Inside this function, so that they are sent whole to workers that cannot import the tests.
    def write(pair, name, window=beam.DoFn.WindowParam):
        line = json.dumps([name, pair[0], int(window.start), pair[1]], default=dataclasses.asdict)
        with path.open("a") as file:
            file.write(line + "\n")

    def read(label, **columns):
        source = ReadKafka(url, Windows(size=60), idle=3600, time_unit="s", **columns)
        return (
            pipeline
            | label >> source
            | f"{label}, singly" >> ToElements()
            | f"{label}, in minutes" >> beam.WindowInto(FixedWindows(60))
        )

    plain, checked = read("Read"), read("Read with the truth", truth="seen")
    for name in FNS:
        fn = getattr(transforms, name)(*[[CHANCE]] * (name == "ChanceFn"))
        results = (checked if name == "TruthFn" else plain) | name >> beam.CombinePerKey(fn)
        results | f"Write {name}" >> beam.Map(write, name)
    plain | Summarize.PerKey() | "Write" >> beam.Map(write, "PerKey")


def send(url):
    closers = [{"time": ORIGIN + 600, "key": "end", "values": [1], "probs": [1], "seen": 1}] * 3
    Sender(url).send(*map(json.dumps, draw() + closers))


def check(path, patience=120):
    (records := path.with_name("records.jsonl")).write_text("\n".join(map(json.dumps, draw())))
    flags = "--aggregates=all", "--quantiles=0.25,0.75,0.9", "--chance", CHANCE, "--truth=seen"
    rows = call("run", records, "--window=1m", *flags).rows
    expected = {
        (name, row["key"], datetime.fromisoformat(row["window_start"]).timestamp()): row
        for row in rows
        for name in (*FNS, "PerKey")
    }
    assert len(rows) == 9
    done = lambda: path.exists() and path.read_text().count("\n") >= len(expected)  # noqa: E731
    wait_for(done, "every window", patience)
    found = [json.loads(line) for line in path.read_text().splitlines()]
    assert sorted(str(line[:3]) for line in found) == sorted(
        str([n, k, int(t)]) for n, k, t in expected
    )
    for name, key, start, output in found:
        fields = _fields(name, output)
        row = expected[name, key, start]
        top = [
            {x: one[x] for x in ("value", "count", "low", "high", "stddev", "p_seen", "share")}
            for one in row["top"]
            if one["count"]  # The others are true values that no item lists.
        ]
        assert fields == close({field: (row | {"top": top})[field] for field in fields}), name


def _fields(name, output):
    """A CombineFn's output, as the result fields that it stands for."""
    if field := BOUNDED.get(name):
        return {field: output["value"], **{f"{field}_{x}": output[x] for x in ("low", "high")}}
    if field := {"CountFn": "count", "SumFn": "sum"}.get(name):
        return {field: output["value"], f"{field}_stddev": output["stddev"]}
    if name == "AvgFn":
        return {"avg": output["value"], "p_empty": output["p_empty"]}
    if name == "QuantilesFn":
        return {"median": output["0.5"]["value"], "median_low": output["0.5"]["low"]}
    if name == "TruthFn":
        return {field: output[field] for field in ("checked", "brier", "calibration_error")}
    if name == "AccuracyFn":
        return {"accuracy": output["accuracy"]}
    if field := {"TopFn": "top", "ChanceFn": "chances"}.get(name):
        return {field: output}
    return output
