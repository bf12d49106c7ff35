"""The Kafka output, against a real broker."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from probstream.pipelines.addresses.kafka import load_config, parse_url
from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.results.record_counts import Reject
from support.results import MINUTES, result, write
from support.services import free_ports, wait_for
from support.sinks import check_outputs, open_output, open_rejects


def messages(url, count):
    """The key and value of each message, of which there must be exactly `count`."""
    servers, topic = parse_url(url)
    found = []
    with closing(Consumer({"bootstrap.servers": servers, "group.id": "unused"})) as consumer:
        partition = TopicPartition(topic, 0, OFFSET_BEGINNING)
        consumer.assign([partition])
        wait_for(lambda: found.extend(consumer.consume(count, 0.2)) or len(found) >= count, url)
        assert consumer.get_watermark_offsets(partition, 60) == (0, count)
    return [(message.key(), json.loads(message.value())) for message in found]


def test_rows_and_rejects_arrive_as_json_under_their_keys(topic):
    url, panes = topic(), [result("é"), result(None), result("")]
    check_outputs([url], MINUTES, [], kafka_config={})
    write(url, panes, kafka_config={"group.id": "for the reader", "acks": "1"})
    with open_rejects(url, live=True) as output:
        output.write([Reject("why", "here", "this")])
    *rows, (_, reject) = messages(url, 4)
    assert rows == list(zip(["é".encode(), None, b""], [p.row() for p in panes], strict=True))
    assert reject["reason"] == "why"


@pytest.mark.slow
def test_a_restart_of_the_broker_is_survived(private_kafka):
    url = private_kafka.topic()
    with open_output(url, MINUTES, live=True) as output, ThreadPoolExecutor(1) as pool:
        output.write([result("before")])
        private_kafka.stop()
        writer = pool.submit(output.write, [result("during")])
        private_kafka.start()
        writer.result()
    assert [key for key, _ in messages(url, 2)] == [b"before", b"during"]


def test_a_broker_that_stays_down_fails_with_the_cause(monkeypatch):
    monkeypatch.setenv("PROBSTREAM_RETRY_SECONDS", "1")
    url = f"kafka://127.0.0.1:{free_ports(1)[0]}/results"
    with pytest.raises(ProbstreamError, match=f"cannot write to {url}"):
        check_outputs([url], MINUTES, [], kafka_config={})
    with pytest.raises(ProbstreamError, match="timed out"):
        write(url, [result()], live=True)


def test_an_unknown_topic_is_said(kafka):
    with pytest.raises(ProbstreamError, match="no such topic"):
        check_outputs([f"kafka://{kafka}/no-such-topic"], MINUTES, [], kafka_config={})


@pytest.mark.parametrize(
    ("label", "limit", "fix"),
    [(2000, 2000, "for the topic; raise its max"), (1 << 20, 1 << 22, "for the client; raise")],
)
def test_a_result_that_is_too_large_is_named(topic, label, limit, fix):
    url = topic(config={"max.message.bytes": str(limit)})
    with pytest.raises(ProbstreamError, match=rf"of [\d,]+ bytes is too large {fix}") as failure:
        write(url, [result("small"), result("wide", items=[{"x" * label: 1}])])
    assert "the row of key 'wide' at 1970-01-01T00:00:00Z" in str(failure.value)


@pytest.mark.parametrize("limit", [1000, 1_048_588])
def test_no_reject_is_too_large(topic, limit):
    url = topic(config={"max.message.bytes": str(limit)})
    small = [Reject("why", f"small {number}", "x" * 100) for number in range(30)]
    large = [
        Reject("why", "escapes", '"\x01' * 445_000),
        Reject("é" * 600_000, "reason", "this", late=True),
        Reject("why", "p" * 1_100_000, "this"),
    ]
    with open_rejects(url, live=True) as output:
        output.write([*small[:10], *large, *small[10:20]])
        output.write(small[20:])
    rows = [row for _, row in messages(url, 33)]
    whole = [Reject(**row) for row in rows if "truncated" not in row]
    assert sorted(whole, key=small.index) == small
    for row, reject in zip([row for row in rows if "truncated" in row], large, strict=True):
        assert row["late"] == reject.late
        for field in ("reason", "place", "record"):
            assert row[field] and getattr(reject, field).startswith(row[field])
        assert len(json.dumps(row)) > limit / 4


def test_a_topic_too_small_for_any_reject_is_said(topic):
    output = open_rejects(topic(config={"max.message.bytes": "80"}), live=True)
    with pytest.raises(ProbstreamError, match=r"raise its max\.message\.bytes"), output:
        output.write([Reject("why", "here", "this")])


def test_panes_without_a_key_stay_in_order(topic):
    url = topic(partitions=8)
    panes = [result(key, items=n, pane="early") for n in range(1, 9) for key in (None, "")]
    write(url, panes, live=True, kafka_config={"sticky.partitioning.linger.ms": "0"})
    assert [row for _, row in messages(url, 16)] == [pane.row() for pane in panes]


def test_client_properties(tmp_path):
    path = tmp_path / "client.properties"
    path.write_text("\ufeff# TLS\r\n\r\nsasl.password = a=b#c\r\nlinger.ms=5\r\n", "utf-8")
    assert load_config(path) == {"sasl.password": "a=b#c", "linger.ms": "5"}
    path.write_text("hunter2")
    with pytest.raises(UsageError, match=r":1: expected a line of the form name=value$"):
        load_config(path)
    with pytest.raises(UsageError, match="No such file"):
        load_config(tmp_path / "missing")
    with pytest.raises(UsageError, match=r"no\.such"):
        open_output("kafka://127.0.0.1:1/t", MINUTES, kafka_config={"no.such": "1"})
