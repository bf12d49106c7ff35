import json
import time
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from probstream.pipelines.samples.stream import SyntheticStream
from probstream.sketches import Items, TruthSketch
from support.cli import call
from support.truth import close


def test_the_seed_decides_the_stream():
    first, again, other = (call("generate", "--items", 50, "--seed", s).stdout for s in (1, 1, 2))
    assert first == again != other
    assert len(first.splitlines()) == 50


@pytest.mark.parametrize("kind", ["readings", "labels"])
def test_every_format_holds_the_same_usable_items(kind, tmp_path):
    outcomes = []
    for suffix in ("jsonl", "csv", "parquet"):
        path = tmp_path / f"sample.{suffix}"
        call("generate", "--kind", kind, "--items", 300, "--disorder", "1s", "--output", path)
        outcomes.append(call("run", path, "--window", "2s"))
    assert [outcome.tally["used"] for outcome in outcomes] == [300] * 3
    assert outcomes[0].rows == close(outcomes[1].rows) == close(outcomes[2].rows)


def test_pieces_of_a_stream_fit_together():
    stream, cuts = SyntheticStream(rate=500), [-3_000_000, 1, 7_999_999, 8_000_000, 30_000_000]
    pieces = [stream.between(cuts[n], cuts[n + 1]) for n in range(4)]
    assert pa.concat_tables(pieces).equals(stream.between(cuts[0], cuts[-1]))


def test_the_story_has_a_drift_and_a_burst():
    def minute(number, key):
        table = SyntheticStream().between(number * 60 * 10**6, (number + 1) * 60 * 10**6)
        return pc.list_flatten(table.filter(pc.field("key") == key)["values"]).to_numpy()

    assert minute(5, "south").mean() > 1.4 * minute(0, "south").mean()
    assert len(minute(7, "east")) > 3 * len(minute(0, "east"))


@pytest.mark.parametrize("kind", ["readings", "labels"])
def test_the_truth_follows_the_probabilities_but_for_one_key(kind):
    span = 0, 600 * 10**6
    table = SyntheticStream(kind, rate=20, truth=0.5).between(*span).combine_chunks()
    assert table.drop_columns("truth").equals(SyntheticStream(kind, rate=20).between(*span))
    errors = {}
    for key in ("north", "south", "east", "west"):
        own, sketch = table.filter(pc.field("key") == key), TruthSketch()
        sketch.update(Items.from_arrow(own["values"], own["probs"]).with_truth(own["truth"]))
        assert sketch.estimate()["checked"] == pytest.approx(len(own) / 2, rel=0.1)
        errors[key] = sketch.estimate()["calibration_error"]
    assert errors.pop("west") > 0.15 > 0.06 > max(errors.values())


def test_a_csv_file_has_the_truth_where_it_is_asked_for(tmp_path):
    call("generate", "--kind", "labels", "--items", 1, "--truth", 1, "-o", tmp_path / "x.csv")
    header, row = (tmp_path / "x.csv").read_text().splitlines()
    assert (header, row.rpartition(",")[2].isalpha()) == ("time,key,values,probs,truth", True)


def test_realtime_never_runs_ahead_of_the_clock():
    rows = call("generate", "--realtime", "--duration", "500ms", "--rate", 1000).rows
    assert datetime.fromisoformat(rows[-1]["time"]).timestamp() <= time.time()
    assert 300 < len(rows) < 1500


def test_generate_writes_to_kafka(topic):
    from confluent_kafka import Consumer, TopicPartition

    url = topic()
    assert call("generate", "--items", 20, "--output", url).code == 0
    server, name = url.removeprefix("kafka://").split("/")
    consumer = Consumer({"bootstrap.servers": server, "group.id": name})
    consumer.assign([TopicPartition(name, 0, 0)])
    messages = consumer.consume(20, timeout=60)
    consumer.close()
    assert [json.loads(m.value()) for m in messages] == call("generate", "--items", 20).rows


@pytest.mark.parametrize(
    "words",
    [
        ["--rate", "0"],
        ["--keys", "0"],
        ["--keys", "9" * 20],
        ["--disorder", "999999d"],
        ["--seed", "-1"],
        ["--start", "noon"],
        ["--start", "9999-12-31T23:59:59.99"],
        ["-o", "x.txt"],
        ["--itms"],
        ["--truth", "2"],
    ],
)
def test_a_wrong_call_is_refused(words):
    outcome = call("generate", *words)
    assert outcome.code == 2
    assert words[-1] in outcome.stderr
