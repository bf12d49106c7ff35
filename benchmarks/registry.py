"""The same records from Kafka as JSON and in Confluent's framing, through the whole job."""

import io
import json

import fastavro
from confluent_kafka.schema_registry import Schema

from tests.support.registry import fake_registry
from tests.support.services import FOR_GOOD

from .figures import Figure
from .live_jobs import START, TopicWriter, bodies, rate, topics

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
    with topics() as topic, fake_registry() as registry:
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
        trials = [{name: rate(MESSAGES, *words) for name, words in jobs.items()} for _ in range(2)]
    rates = {name: max(trial[name] for trial in trials) for name in jobs}
    base = rates.pop("JSON")
    return [
        Figure(
            f"Rate of {name}, of plain JSON's",
            100 * ours / base,
            "%",
            detail=f"{ours:,.0f} against {base:,.0f} messages a second",
        )
        for name, ours in rates.items()
    ]


def _fill(url, encode):
    """One more message than is counted closes the last window."""
    some = [json.loads(f"{{{body}}}") for body in bodies()]

    def message(number):
        millis, key = START * 1000 + number * MINUTES * 60_000 // MESSAGES, f"k{number % 4}"
        record = {"time": millis / 1000, "key": key, **some[number % len(some)]}
        return {"value": encode(record), "key": key, "timestamp": millis}

    TopicWriter(url).fill(map(message, range(MESSAGES + 1)))
    return url
