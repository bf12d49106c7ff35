"""Framed messages from the library's serializers, and a message's own time and key."""

import base64
import json
import logging
import random
import sys
from datetime import UTC, datetime
from decimal import Decimal

import apache_beam as beam
import pytest
from apache_beam.internal import pickler
from confluent_kafka.schema_registry import Schema, SchemaReference
from google.protobuf import descriptor_pool, message_factory, text_format, timestamp_pb2
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from probstream.pipelines.cli.remedy import command_with
from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.live import ReadKafka
from probstream.pipelines.runners.live.engine import LocalSink
from probstream.pipelines.sources.live.kafka import registry as registry_module
from probstream.pipelines.sources.live.kafka import topic as topic_module
from probstream.pipelines.sources.live.kafka.registry import (
    RegistryDown,
    UnreadableMessage,
    open_registry,
)
from probstream.transforms import Summarize, Windows
from support.cli import call
from support.live import Sender, Watched, record, source
from support.registry import fake_registry
from support.services import FOR_GOOD, free_ports, wait_for

SECRET = "s3/cr+t, 'x'@1"
FILES = (
    """name: "guess.proto" package: "lab" syntax: "proto3"
    message_type { name: "Guess"
      field { name: "class_name" number: 1 type: TYPE_STRING }
      field { name: "p" number: 2 type: TYPE_FLOAT } }""",
    """name: "seen.proto" package: "lab" syntax: "proto3"
    dependency: ["guess.proto", "google/protobuf/timestamp.proto"]
    message_type { name: "Plain"
      field { name: "time" number: 1 type: TYPE_INT64 }
      field { name: "value" number: 2 type: TYPE_STRING }
      field { name: "prob" number: 3 type: TYPE_DOUBLE } }
    message_type { name: "Outer" nested_type { name: "Frame"
      field { name: "at" number: 1 type_name: ".google.protobuf.Timestamp" }
      field { name: "top" number: 2 type_name: ".lab.Guess" label: LABEL_REPEATED } } }""",
)


def avro(name="Seen", **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


SEEN = avro(time="long", value="string", prob="double")


def proto(name):
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    for text in FILES:
        pool.Add(text_format.Parse(text, FileDescriptorProto()))
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def writers(registry, header=False):
    """For each format, a function of the time, the value and the probability."""
    plain = proto("lab.Plain")
    kinds = (("avro", SEEN, dict), ("json", {"type": "object"}, dict), ("protobuf", plain, plain))

    def writer(kind, schema, make):
        write = registry.writer(kind, schema, header=header)
        return lambda time, value="a", prob=1.0: write(make(time=time, value=value, prob=prob))

    return [writer(*kind) for kind in kinds]


def send(url, *messages, **options):
    sender = Sender(url)
    for value, headers in messages:
        sender.producer.produce(sender.topic, value, headers=headers, **{"partition": 0} | options)
    sender.send()


def counts(outcome):
    """The expected count of each value, by the key and the second at which the window starts."""
    return {
        (row["key"], int(row["window_start"][-3:-1]), row["value"]): round(row["count"], 6)
        for row in outcome.rows
    }


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(topic_module, "_ASK_EVERY", 0.05)
    monkeypatch.setattr(registry_module, "_ASK_EVERY", 0.05)


@pytest.fixture
def registry():
    with fake_registry() as registry:
        yield registry


@pytest.fixture
def client(registry):
    client = open_registry(registry.url, {"schema.registry.timeout": "0.5"})
    yield client
    client.close()


@pytest.fixture
def job(run, registry):
    def run_job(url, *flags, read):
        words = ("--window=10s", "--per-value", "--schema-registry", registry.url)
        return run(url, *words, *flags, read=read)

    return run_job


def test_every_format_and_plain_json_can_share_a_topic(job, topic, registry):
    every = writers(registry) + writers(registry, header=True)
    messages = [write(1, str(n), p) for n, write in enumerate(every) for p in (0.25, 0, 0.5)]
    send(url := topic(), *messages, (None, None), (record(2, 6, prob=0.75), [("trace", b"1")]))
    registry.asked.clear()
    outcome = job(url, read=20)
    assert counts(outcome) == {(None, 0, n): 0.75 for n in range(7)}
    assert (outcome.tally["used"], outcome.tally["filtered"]) == (19, 1)
    assert len(registry.asked) == len(set(registry.asked))


def test_a_schema_may_evolve_in_mid_stream(watch, topic, registry):
    first = registry.writer("avro", avro(time="int", value="int"))
    send(url := topic(), *(first({"time": 1, "value": 7}) for _ in range(100)))
    watched = watch(url, schema_registry=registry.url)
    watched.until_read(100)
    stamp = {"type": "long", "logicalType": "timestamp-millis"}
    later = registry.writer("avro", avro(note=["null", "bytes"], value="string", time=stamp))
    at = datetime.fromtimestamp(2.5, UTC)
    news = [later({"time": at, "value": "cat", "note": note}) for note in (None, b"\xff")]
    send(url, *news, first({"time": 3, "value": 7}))
    watched.until_read(103)
    assert watched.times == [1] * 100 + [2.5, 2.5, 3]


def test_nested_records_and_references(job, topic, registry):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 2}
    registry.client.register_schema(
        "guess", Schema(json.dumps(avro("lab.Guess", class_name="string", p=price)), "AVRO")
    )
    union = ["null", avro(at="long", top={"type": "array", "items": "lab.Guess"})]
    schema = Schema(json.dumps(union), "AVRO", [SchemaReference("lab.Guess", "guess", 1)])
    by_avro = registry.writer("avro", schema)
    frame = proto("lab.Outer.Frame")
    top = [{"class_name": "cat", "p": 0.2}, {"class_name": "dog", "p": 0.8}]
    send(
        url := topic(),
        by_avro({"at": 1, "top": [{"class_name": "cat", "p": Decimal("0.25")}]}),
        *(
            registry.writer("protobuf", frame, header=header)(frame(at={"seconds": 12}, top=top))
            for header in (False, True)
        ),
    )
    outcome = job(url, "--time=at", "--value=top.class_name", "--prob=top.p", read=3)
    expected = {(None, 0, "cat"): 0.25, (None, 10, "cat"): 0.4, (None, 10, "dog"): 1.6}
    assert counts(outcome) == expected


def test_what_cannot_be_read_is_rejected_whole_and_alone(watch, topic, registry):
    (good, _), _, (packed, _) = (write(1) for write in writers(registry))
    odd = registry.client.register_schema("odd", Schema('{"type": "nothing"}', "AVRO"))
    bad = [
        (b"\0\0\0\1\n" + good[5:], None, "the registry has no schema 266"),
        (good[5:], b"\1" + b"\x11" * 16, "no schema 11111111-1111-1111-1111-111111111111"),
        (good[5:], b"\1\2", "the schema id in the header is damaged"),
        (good[:-3], None, "does not fit schema 1"),
        (good + b"!", None, "does not fit schema 1: bytes are left over"),
        (packed[:-3], None, "does not fit schema"),
        (packed[:5] + b"\2\x0e" + packed[6:], None, "a message type that the schema lacks"),
        (odd.to_bytes(5) + b"\2", None, f"cannot use schema {odd}"),
    ]
    messages = [(value, header and [("__value_schema_id", header)]) for value, header, _ in bad]
    send(url := topic(), (good, None), *messages, (good, None))
    watched = watch(url, schema_registry=registry.url)
    watched.until_read(len(bad) + 2)
    assert watched.times == [1, 1]
    for offset, (reject, (value, _, reason)) in enumerate(zip(watched.rejects, bad, strict=True)):
        assert reason in reject.reason and reject.place.endswith(f"[0]@{offset + 1}")
        assert base64.b64decode(reject.record) == value


def test_encrypted_fields_are_warned_of(registry, client, capsys):
    rule = {"name": "hide", "kind": "TRANSFORM", "mode": "WRITEREAD", "type": "ENCRYPT"}
    registry.schemas += [
        {"schemaType": "AVRO", "schema": '"long"', "ruleSet": {"domainRules": [rule]}}
    ]
    assert client.read(b"\0\0\0\0\1\2") == b"1"
    assert "schema 1 has encrypted fields" in capsys.readouterr().err


def test_a_header_that_the_client_cannot_name_harms_nothing(watch, topic, registry):
    send(url := topic(), (record(1), [(b"\xff", b"1")]), (record(2), None))
    watched = watch(url, schema_registry=registry.url)
    watched.until_read(2)
    assert watched.times == [1, 2]


def test_no_damage_fails_the_job_or_makes_it_wait(registry, client):
    rng, refused = random.Random(0), 0
    for message, _ in [write(1) for write in writers(registry)] * 300:
        at = rng.randrange(5, len(message))
        try:
            client.read(message[:at] + rng.randbytes(rng.randrange(4)) + message[at + 1 :])
        except UnreadableMessage:
            refused += 1
    assert refused > 100 and client.is_up()
    assert client.read(b"\0\xff\xff\xff\xff") is client.read(b"\1" * 20) is None


def test_an_unknown_id_is_asked_for_again_only_after_a_while(registry, client):
    for _ in range(3):
        with pytest.raises(UnreadableMessage, match="no schema 1"):
            client.read(b"\0\0\0\0\1\2")
    assert len(registry.asked) == 1
    registry.writer("avro", "long")(1)
    client._failures.expire(float("inf"))
    assert client.read(b"\0\0\0\0\1\2") == b"1"


@pytest.mark.parametrize("trouble", [200, 404, 429, 500, "drop", "hang"])
def test_anything_but_the_registrys_own_no_is_an_outage(registry, client, trouble):
    message, _ = registry.writer("avro", "long")(7)
    registry.trouble = trouble
    with pytest.raises(RegistryDown):
        client.read(message)
    assert not client.is_up()
    registry.trouble = None
    wait_for(client.is_up, "the registry")
    assert client.read(message) == b"7"


def test_a_second_address_stands_in_for_the_first(registry):
    message, _ = registry.writer("avro", "long")(7)
    registry.login, (port,) = "me:pw", free_ports(1)
    client = open_registry(f"http://me:pw@127.0.0.1:{port},{registry.url}", {})
    assert client.read(message) == b"7"


@pytest.mark.slow
def test_while_the_registry_is_down_messages_wait_and_windows_stay_open(
    watch, topic, registry, capsys
):
    known, _, other = writers(registry)
    new = other(21)
    send(url := topic(2), known(1))
    watched = watch(url, idle=0.1, schema_registry=registry.url)
    watched.until_watermark(10)
    registry.trouble = 503
    send(url, known(11))
    watched.until_watermark(20)
    send(url, new, (None, None), known(22))
    watched.until(watched.reader.outage)
    send(url, known(50), known(51), partition=1)
    watched.linger()
    watched.reopen()
    watched.until(watched.reader.outage)
    watched.linger()
    assert (watched.watermark, watched.tally.read) == (20, 2)
    registry.trouble = None
    watched.until_read(7)
    assert sorted(watched.times) == [1, 11, 21, 22, 50, 51]
    assert (watched.rejects, watched.reader.outage()) == ([], 0)
    said = capsys.readouterr().err
    assert "(HTTP 503); still trying" in said and f"{registry.url} is back" in said


@pytest.mark.slow
def test_tails_wait_for_the_registry_too(watch, topic, registry):
    write, *_ = writers(registry)
    send(url := topic(2), write(1), write(25))
    registry.trouble = 503
    flags = {"idle": 0.1, "schema_registry": registry.url}
    empty, latest = watch(url, shard=(1, 2), **flags), watch(url, start="latest", **flags)
    for watched in (empty, latest):
        watched.until(watched.reader.outage)
        watched.linger(0.2)
        assert watched.watermark < 0
    registry.trouble = None
    empty.until_watermark(30)
    latest.until(lambda: latest.partial(20))
    assert latest.partial(10, 20, 30) == [10, 20]


@pytest.mark.parametrize("where", ["address", "file"])
def test_credentials_are_used_and_never_shown(run, topic, registry, tmp_path, caplog, where):
    write, *_ = writers(registry)
    send(url := topic(), write(1))
    flags = ["--schema-registry", registry.url.replace("//", f"//me:{SECRET}@")]
    if where == "file":
        flags = ["--kafka-config", tmp_path / "client.properties", "--rejects", topic()]
        flags[1].write_text(
            f"schema.registry.url={registry.url}\n"
            f"basic.auth.credentials.source=USER_INFO\nbasic.auth.user.info=me:{SECRET}\n"
        )
    words = (url, "--window=10s", "--checkpoint", tmp_path / "state", *flags)
    caplog.set_level(logging.INFO)
    registry.login = "me:another"
    refused = run(*words, read=1)
    assert refused.code == 1 and "(HTTP 401); check the credentials" in refused.stderr
    registry.login = f"me:{SECRET}"
    admitted = run(*words, read=1)
    assert admitted.tally["used"] == 1
    saved = [path.read_bytes() for path in (tmp_path / "state").glob("*.checkpoint")]
    assert saved and "schemas/ids/1" in caplog.text
    assert "cr+t" not in f"{refused} {admitted} {caplog.text} {saved}"


def test_an_address_is_not_repeated_with_its_credentials():
    address = f"https://me:{SECRET}@one,https://me:{SECRET}@two:8081"
    for words in (["--schema-registry", address], [f"--schema-registry={address}"]):
        assert command_with(["kafka://b/t", *words], {"key": ("id",)}) == (
            "probstream run kafka://b/t --schema-registry 'https://***@one,https://***@two:8081' "
            "--key id"
        )
    assert "cr+t" not in repr(source("kafka://b/t", schema_registry=address))
    for mistyped in (f"me:{SECRET}@host", "https://me:cr+t", ""):
        with pytest.raises(UsageError, match=r"takes http\[s\]://") as raised:
            open_registry(mistyped, {})
        assert "cr+t" not in str(raised.value)


def test_wrong_calls_name_their_fix(topic, registry, monkeypatch):
    outcome = call("run", "a.jsonl", "--schema-registry", registry.url)
    assert outcome.code == 2 and "--schema-registry is for kafka://" in outcome.stderr
    with pytest.raises(UsageError, match=r"--kafka-config.*ssl\.ca\.place"):
        open_registry(registry.url, {"schema.registry.ssl.ca.place": "x"})
    monkeypatch.setitem(sys.modules, "confluent_kafka.schema_registry", None)
    with pytest.raises(ProbstreamError, match=r"pip install 'probstream\[schema-registry\]'"):
        source(topic(), schema_registry=registry.url).shards()


def test_a_source_that_was_sent_to_a_worker_reaches_the_registry(topic, registry):
    send(url := topic(), *(write(1) for write in writers(registry)))
    registry.login = "me:pw"
    sent = source(url, schema_registry=registry.url, config={"basic.auth.user.info": "me:pw"})
    watched = Watched(pickler.loads(pickler.dumps(sent)), *sent.shards())
    try:
        watched.until_read(3)
    finally:
        watched.reader.close()
    assert watched.times == [1, 1, 1]


def test_read_kafka_takes_the_same_flags(topic, registry):
    write = registry.writer("avro", avro(value="string"))
    url, ten, panes = topic(1, FOR_GOOD), Windows(size=10), []
    for millis in (1000, 2000, 25_000):
        send(url, write({"value": "a"}), key="gate", timestamp=millis)
    pipeline = beam.Pipeline()
    flags = {"time": "@timestamp", "key": "@key", "schema_registry": registry.url}
    events = pipeline | ReadKafka(url, ten, delay=0, idle=600, **flags)
    events | Summarize.Events(ten) | LocalSink(panes.extend)
    result = pipeline.run()
    try:
        wait_for(lambda: panes, "the first window")
    finally:
        result.cancel()
    assert [(pane.key, pane.summary.items) for pane in panes] == [("gate", 2)]


def test_a_key_may_be_framed_too(job, topic, registry):
    url, message = topic(), record(1, "a")
    for header in (False, True):
        for schema, key in (("string", "gate"), (avro(site="string"), {"site": "yard"})):
            packed, headers = registry.writer("avro", schema, header=header, field="key")(key)
            send(url, (message, headers), key=packed)
    send(url, (message, None), key=(42).to_bytes(8))
    assert counts(job(url, "--key=@key", read=5)) == {
        ("gate", 0, "a"): 2,
        ("0x000000000000002a", 0, "a"): 1,
    }
    assert counts(job(url, "--key=@key.site", read=5))["yard", 0, "a"] == 2
