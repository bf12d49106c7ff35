"""The same records from Kafka as JSON and in Confluent's framing, through the whole job."""

import io
import json
import time

import fastavro
from confluent_kafka import Producer
from confluent_kafka.schema_registry import Schema

from tests.support.registry import fake_registry
from tests.support.services import FOR_GOOD, fresh_topics

from .figures import Figure
from .live import BROKER, START, _bodies, _broker, _job

MESSAGES = 1_000_000
MINUTES = 10
SCHEMA = {
    "type": "record",
    "name": "Seen",
    "fields": [
        {"name": "time", "type": "double"},
        {"name": "key", "type": "string"},
        {"name": "values", "type": {"type": "array", "items": "long"}},
        {"name": "probs", "type": {"type": "array", "items": "double"}},
    ],
}


def run():
    with _broker(), fresh_topics(BROKER) as topic, fake_registry() as registry:
        number = registry.client.register_schema("seen", Schema(json.dumps(SCHEMA), "AVRO"))
        frame, parsed = number.to_bytes(5), fastavro.parse_schema(SCHEMA)

        def as_avro(record):
            fastavro.schemaless_writer(body := io.BytesIO(), parsed, record)
            return frame + body.getvalue()

        plain, avro = (_fill(topic(1, FOR_GOOD), encode) for encode in (json.dumps, as_avro))
        jobs = {
            "JSON": [plain],
            "Avro": [avro, "--schema-registry", registry.url],
            "JSON with `@timestamp` and `@key`": [plain, "--time=@timestamp", "--key=@key"],
        }
        trials = [{name: _rate(*words) for name, words in jobs.items()} for _ in range(2)]
    rates = {name: max(trial[name] for trial in trials) for name in jobs}
    base = rates.pop("JSON")
    return [
        Figure(
            f"Rate of {name}, of plain JSON's",
            100 * rate / base,
            "%",
            detail=f"{rate:,.0f} against {base:,.0f} messages a second",
        )
        for name, rate in rates.items()
    ]


def _fill(url, encode):
    """One more message than is counted closes the last window."""
    bodies = [json.loads(f"{{{body}}}") for body in _bodies()]
    producer, name = Producer({"bootstrap.servers": BROKER}), url.rpartition("/")[2]
    for number in range(MESSAGES + 1):
        millis, key = START * 1000 + number * MINUTES * 60_000 // MESSAGES, f"k{number % 4}"
        record = {"time": millis / 1000, "key": key, **bodies[number % len(bodies)]}
        producer.produce(name, encode(record), key, timestamp=millis)
        if number % 50_000 == 0:
            producer.flush()
    producer.flush()
    return url


def _rate(*words):
    with _job(*words, "--window=1m") as job:
        began, items = time.perf_counter(), 0
        while items < MESSAGES:
            items += json.loads(job.stdout.readline())["items"]
        return MESSAGES / (time.perf_counter() - began)
