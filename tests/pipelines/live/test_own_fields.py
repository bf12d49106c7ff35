"""`@timestamp` and `@key`: what a Kafka message lends to its records."""

import json

import pytest

from support.cli import call
from support.live import Sender
from support.services import FOR_GOOD

OWN = ("--window=10s", "--time=@timestamp", "--key=@key")


def send(url, *messages):
    sender = Sender(url)
    for seconds, key, value in messages:
        text = value if value is None or isinstance(value, str) else json.dumps(value)
        sender.producer.produce(sender.topic, text, key, 0, timestamp=int(seconds * 1000))
    sender.send()


def items(outcome):
    return {(row["key"], row["window_start"][-6:-1]): row["items"] for row in outcome.rows}


def test_the_messages_time_and_key_serve_records_that_have_none(run, topic, tmp_path):
    one = {"value": 1}
    send(
        url := topic(1, FOR_GOOD),
        (1, "gate", one | {"time": 500, "key": "ignored"}),
        (2, "gone", None),
        (9.999, "gate", [one, one]),
        (10, 'é"\n', f"\ufeff {json.dumps(one)}\n{json.dumps(one)}"),
        (11, b"\xff\1", one | {"meta": {"@timestamp": 500, "@key": "nested"}}),
        (12, None, one),
        (13, "gate", one | {"@timestamp": 25, "@key": "own"}),
        (13, "gate", '{"value": NaN, "\\u0040key": "own", "@timestamp": 26}'),
        (31, "yard", one | {"prob": 7}),
    )
    rejects = tmp_path / "rejects.jsonl"
    outcome = run(
        url, *OWN, "--time-unit=s", "--timezone=Asia/Tokyo", "--rejects", rejects, read=11
    )
    assert items(outcome) == {
        ("gate", "00:00"): 3,
        ('é"\n', "00:10"): 2,
        ("0xff01", "00:10"): 1,
        (None, "00:10"): 1,
        ("own", "00:20"): 2,
    }
    assert "columns used: time=@timestamp key=@key" in outcome.stderr
    (tmp_path / "again.jsonl").write_text(json.loads(rejects.read_text())["record"])
    again = call("run", tmp_path / "again.jsonl", *OWN, "--percent")
    assert items(again) == {("yard", "00:30"): 1}


def test_the_elements_of_a_list_reach_them(run, topic):
    boxes = {"boxes": [{"value": 1}, {"value": 2, "@key": "own"}]}
    send(url := topic(1, FOR_GOOD), (1, "gate", boxes), (2, "gate", "{ }"), (11, "yard", boxes))
    assert items(run(url, *OWN, "--records=boxes", read=4)) == {
        ("gate", "00:00"): 1,
        ("own", "00:00"): 1,
        ("yard", "00:10"): 1,
        ("own", "00:10"): 1,
    }


def test_the_tails_of_other_partitions_have_them(watch, topic):
    send(
        url := topic(2, FOR_GOOD),
        *((at, key, {"value": 1}) for at, key in ((1, "a"), (25, "a"), (45, "b"))),
    )
    flags = {"idle": 0.1, "time": "@timestamp", "where": (("@key", "a"),)}
    watch(url, shard=(1, 2), **flags).until_watermark(30)
    latest = watch(url, start="latest", **flags)
    latest.poll()
    assert latest.partial(20, 30) == [20]


@pytest.mark.parametrize("flag", ["--time=@timestamp", "--key=@key"])
@pytest.mark.parametrize("text", ['{"time": 1, "value": 1}\n' * 60, "time,value\n" + "1,1\n" * 60])
def test_files_have_neither(run, tmp_path, flag, text):
    (path := tmp_path / "seen").write_text(text)
    words = (path, "--window=1m", flag)
    for outcome in (call("run", *words), run(*words, "--follow", read=1)):
        assert outcome.code == 2 and "only a Kafka message has one of its own" in outcome.stderr
