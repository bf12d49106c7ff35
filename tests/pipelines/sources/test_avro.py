"""The Avro decoder: it agrees with fastavro, stops at the limits, and forgives unused fields."""

import io
import itertools
import json
import random
import zlib
from datetime import UTC, datetime
from decimal import Decimal

import fastavro
import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.sources.formats.avro_decoder import AvroDecoder
from probstream.pipelines.sources.live.kafka.registry import UnreadableMessage, open_registry
from support.reading import decode, read_files
from support.registry import fake_registry


def record(name="row", **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def array(items):
    return {"type": "array", "items": items}


def encoded(schema, value):
    fastavro.schemaless_writer(file := io.BytesIO(), schema, value)
    return file.getvalue()


def long(number):
    return encoded("long", number)


@pytest.fixture
def container(tmp_path):
    """Saves encoded records under a schema that nothing checks."""

    def save(schema, *records):
        metadata = {"avro.schema": json.dumps(schema).encode(), "avro.codec": b"deflate"}
        header, sync = encoded({"type": "map", "values": "bytes"}, metadata), b"s" * 16
        block = zlib.compress(b"".join(records), 1, wbits=-15)
        parts = b"Obj\1", header, sync, long(len(records)), long(len(block)), block, sync
        (path := tmp_path / "a.avro").write_bytes(b"".join(parts))
        return path

    return save


@pytest.fixture(scope="module")
def as_message():
    """The JSON that a Kafka message with that schema and body is read as."""
    with fake_registry() as registry:
        client = open_registry(registry.url, {})

        def read(schema, body):
            registry.schemas.append({"schemaType": "AVRO", "schema": json.dumps(schema)})
            return client.read(len(registry.schemas).to_bytes(5) + body)

        yield read
        client.close()


def random_type(rng, names, depth):
    """A schema, and a function that draws a value of it."""

    def whole(bits):
        return rng.choice([-1, 1]) * rng.getrandbits(rng.randint(0, bits))

    name = rng.choice(["", "a.", "a.b."]) + f"n{next(names)}"
    stamp = {"type": "long", "logicalType": "timestamp-micros"}
    price = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    if depth == 0 or rng.random() < 0.2:
        leaves = [
            ("boolean", lambda: rng.random() < 0.5),
            ("int", lambda: whole(31)),
            ("long", lambda: whole(63)),
            ("float", rng.random),
            ({"type": "double"}, rng.random),
            ("bytes", lambda: rng.randbytes(rng.randrange(200))),
            ("string", lambda: "é猫x"[: rng.randrange(4)] * rng.randrange(30)),
            ({"type": "fixed", "name": name, "size": 3}, lambda: rng.randbytes(3)),
            ({"type": "enum", "name": name, "symbols": list("abc")}, lambda: rng.choice("abc")),
            (stamp, lambda: datetime.fromtimestamp(whole(31), UTC)),
            (price, lambda: Decimal(whole(16)) / 100),
        ]
        return rng.choice(leaves)
    (one, draw), (other, draw_other) = (random_type(rng, names, depth - 1) for _ in range(2))

    def linked():
        return {"x": draw(), "y": draw_other(), "next": linked() if rng.random() < 0.3 else None}

    nested = [
        (array(one), lambda: [draw() for _ in range(rng.randrange(4))]),
        (array(["null", array(one)]), lambda: [None, [draw()]]),
        ({"type": "map", "values": one}, lambda: {key: draw() for key in "ab"[rng.randrange(3) :]}),
        (record(name, x=one, y=other, next=["null", name.rpartition(".")[2]]), linked),
    ]
    return rng.choice(nested)


def test_random_schemas_decode_as_in_fastavro_and_no_prefix_decodes():
    for rng in map(random.Random, range(300)):
        schema, draw = random_type(rng, itertools.count(), 3)
        data, decoder = encoded(schema, draw()), AvroDecoder(json.dumps(schema))
        expected = fastavro.schemaless_reader(io.BytesIO(data), schema, None)
        assert decoder.decode(data) == (expected, len(data))
        with pytest.raises(EOFError):
            decoder.decode(data[: rng.randrange(len(data))])


def test_an_array_may_come_in_blocks_with_sizes():
    data = long(-2) + long(2) + long(5) + long(6) + long(1) + long(7) + long(0)
    assert AvroDecoder(json.dumps(array("int"))).decode(data) == ([5, 6, 7], len(data))


@pytest.mark.parametrize("kind", ["string", ["null", "int"], array(["null"])])
def test_a_negative_length_or_index_is_damage(kind):
    with pytest.raises(ValueError, match=r"negative|no member"):
        AvroDecoder(json.dumps(kind)).decode(long(-1) * 5)


_LONG = "longer than the limit of 16 MiB"
_WORDY = record("w", **{"x" * 100_000: "null"})
PAST_LIMITS = {
    "a deep list": (["null", "row"], long(1) * 100_000 + long(0), "nested too deeply"),
    "a record that holds itself": (record("loop", next="loop"), b"", "nested too deeply"),
    "nulls": (array("null"), long(1 << 40) + long(0), _LONG),
    "empty records": (array(record("e")), long(1 << 40) + long(0), _LONG),
    "numbers": (array("int"), long(9_000_000) + bytes(9_000_001), _LONG),
    "repeats of a long name": (array(_WORDY), long(1_000_000) + long(0), _LONG),
}


@pytest.mark.parametrize("case", PAST_LIMITS)
def test_a_record_past_a_limit_fails_its_file_and_rejects_its_message(container, as_message, case):
    kind, data, reason = PAST_LIMITS[case]
    schema, body = record(value="int", extra=kind), long(1) + data
    with pytest.raises(ProbstreamError, match=rf"a\.avro:1: .*{reason}"):
        read_files(container(schema, body))
    with pytest.raises(UnreadableMessage, match=reason):
        as_message(schema, body)


def test_an_odd_field_matters_only_if_the_job_uses_it(container, as_message):
    schema = record(
        value="int",
        until={"type": "long", "logicalType": "timestamp-millis"},
        day={"type": "int", "logicalType": "date"},
        trace={"type": "string", "logicalType": "uuid"},
        note="string",
    )
    schema["fields"][0]["default"] = "none"
    body = long(7) + long(2**63 - 1) + long(2**31 - 1) + long(0) + long(1) + b"\xff"
    path, message = container(schema, body), as_message(schema, body)
    assert read_files(path).items == decode([message]).items == [{7: 1}]
    (reject,) = decode([message], "--time until", timed=True).rejects
    assert "timestamp-millis 9223372036854775807" in reject.reason
