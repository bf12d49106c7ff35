"""From Kafka into PostgreSQL, against a finite run, through `kill -9` and restarts of both."""

import json
import random
from contextlib import closing

import pytest
from confluent_kafka import Consumer, TopicPartition

from probstream.pipelines.addresses.kafka import parse_url
from probstream.pipelines.errors import ProbstreamError
from support.cli import call
from support.live import Sender
from support.results import close_to, sql
from support.services import fresh_database

WINDOWS = {
    "fixed": ["--window=1m"],
    "sliding": ["--window=2m", "--slide=1m"],
    "session": ["--session=20s"],
}
EXACT = ("items", "count", "count_stddev", "sum", "sum_stddev", "avg", "p_empty")
SKETCHED = ("distinct_count", "repeat_rate", "median")
ORIGIN = 1_767_571_200
CLOSERS = [{"time": ORIGIN + 900, "key": "end", "value": 1}] * 2


def draw(first, last, per_second=4, stragglers=0.0):
    """Up to 4 s out of order, with a pause every 100 s that ends the sessions."""
    rng, records = random.Random(first), []
    for step in range(first * per_second, last * per_second):
        if step / per_second % 100 < 70:
            lag = 150 if rng.random() < stragglers else rng.uniform(0, 4)
            records.append(
                {
                    "time": round(ORIGIN + step / per_second - lag, 3),
                    "key": rng.choice("aaab"),
                    "values": rng.sample(range(per_second**2 * 4), 3),
                    "probs": [rng.randint(1, 42) / 128 for _ in range(3)],  # Ties stay ties.
                }
            )
    return records


def send(url, records):
    """To two partitions. A third is never written."""
    sender = Sender(url)
    for partition in (0, 1):
        sender.send(*map(json.dumps, records[partition::2]), partition=partition)


def windows_in(store):
    query = "SELECT key, start_us, end_us, to_jsonb(w) - 'sketch' - 'id' - 'revision'"
    try:
        rows = sql(store, f"{query} FROM probstream_windows w")
    except ProbstreamError:  # No table yet, or no server just now.
        return {}
    return {(key, start, end): fields for key, start, end, fields in rows}


def closed_items(store):
    return sum(row["items"] for row in windows_in(store).values() if row["pane"] != "early")


def finite_answer(records, flags, folder, store):
    (path := folder / "finite.jsonl").write_text("\n".join(map(json.dumps, records)))
    assert call("run", path, *flags, "--output", store).tally["used"] == len(records)
    return windows_in(store)


def settle(job, store, answer):
    job.until(lambda: closed_items(store) >= sum(row["items"] for row in answer.values()))
    done = job.stop()
    assert done.code == 0
    return done.tally


@pytest.fixture
def other_store(postgres_port):
    with fresh_database(postgres_port) as url:
        yield url


@pytest.mark.parametrize("kind", WINDOWS)
@pytest.mark.slow
def test_live_and_finite_runs_agree(start, topic, postgres, other_store, tmp_path, kind):
    url, records = topic(3), draw(0, 270, per_second=150)
    send(url, records)
    (config := tmp_path / "kafka.properties").write_text("max.partition.fetch.bytes=100000")
    flags = ["--idle=200ms", "--early=100ms", "--kafka-config", config]
    job = start(url, *WINDOWS[kind], *flags, "--output", postgres)
    answer = finite_answer(records, WINDOWS[kind], tmp_path, other_store)
    assert settle(job, postgres, answer)["used"] == len(records)

    live = windows_in(postgres)
    assert live.keys() == answer.keys()
    for window, row in live.items():
        finite = answer[window]
        assert [row[name] for name in EXACT] == close_to([finite[name] for name in EXACT])
        for name in SKETCHED:
            assert finite[f"{name}_low"] * (1 - 1e-9) <= row[f"{name}_high"]
            assert row[f"{name}_low"] * (1 - 1e-9) <= finite[f"{name}_high"]
    for name in SKETCHED:
        assert any(row[f"{name}_low"] < row[f"{name}_high"] for row in live.values())


@pytest.mark.parametrize("kind", WINDOWS)
@pytest.mark.slow
def test_a_killed_job_run_again_stores_what_an_unbroken_one_does(
    start, topic, postgres, other_store, kind
):
    """Some records are too late, and the replay must refuse the same ones."""
    url, before, after = topic(2), draw(0, 250, stragglers=0.03), draw(250, 500, stragglers=0.03)
    command = [url, *WINDOWS[kind], "--idle=1h", "--early=100ms", "--output"]
    broken, unbroken = start(*command, postgres), start(*command, other_store)
    send(url, before)
    broken.until(lambda: {"early", "on_time"} <= {r["pane"] for r in windows_in(postgres).values()})
    send(url, after[:100])
    broken.kill()
    send(url, after[100:])
    send(url, CLOSERS)
    again = start(*command, postgres)

    tallies = []
    for job, store in ((unbroken, other_store), (again, postgres)):
        job.until(lambda store=store: any(r["items"] == 2 for r in ends(store)))
        tallies.append(job.stop().tally)
    assert tallies[0] == tallies[1]
    assert tallies[0]["read"] == len(before + after + CLOSERS)
    assert tallies[0]["late"] > 10
    assert windows_in(postgres) == close_to(windows_in(other_store))


def ends(store):
    return [row for (key, *_), row in windows_in(store).items() if key == "end"]


@pytest.mark.slow
def test_the_job_outlasts_a_restart_of_the_broker(
    start, private_kafka, postgres, other_store, tmp_path
):
    url, before, after = private_kafka.topic(2), draw(0, 150), draw(150, 300)
    send(url, before)
    job = start(url, "--window=1m", "--idle=1h", "--output", postgres)
    job.until(lambda: closed_items(postgres))
    private_kafka.stop()
    job.until_said("still trying")
    private_kafka.start()
    send(url, after)
    send(url, CLOSERS)
    job.until_said("is back")
    check_against_finite(job, postgres, before + after, tmp_path, other_store)


@pytest.mark.slow
def test_the_job_outlasts_a_restart_of_the_database(
    start, topic, private_postgres, other_store, tmp_path
):
    url, store, before, after = topic(2), private_postgres.url, draw(0, 150), draw(150, 300)
    send(url, before)
    job = start(url, "--window=1m", "--idle=1h", "--output", store)
    job.until(lambda: closed_items(store))
    private_postgres.stop()
    send(url, after)
    send(url, CLOSERS)
    job.until_said("trying")
    private_postgres.start()
    check_against_finite(job, store, before + after, tmp_path, other_store)


def check_against_finite(job, store, records, folder, other_store):
    answer = finite_answer(records, ["--window=1m"], folder, other_store)
    assert settle(job, store, answer)["used"] == len(records + CLOSERS)
    found = {window: row for window, row in windows_in(store).items() if window[0] != "end"}
    assert found == close_to(answer)


def test_a_generated_stream_goes_from_one_topic_to_another(start, topic):
    source, results = topic(3), topic()
    assert call("generate", "--items=2000", "--output", source).code == 0
    job = start(source, "--window=10s", "--idle=200ms", "--output", results, "--output=-")
    job.until(lambda: sum(row["items"] for row in job.rows) == 2000)
    done = job.stop()
    assert done.tally["used"] == 2000

    brokers, name = parse_url(results)
    with closing(Consumer({"bootstrap.servers": brokers, "group.id": name})) as consumer:
        consumer.assign([TopicPartition(name, 0, 0)])
        messages = consumer.consume(len(done.rows), 60)
    assert [json.loads(message.value()) for message in messages] == done.rows
