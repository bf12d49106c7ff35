"""What a job says when a service refuses it, and the fields that must not fail a message."""

import json
import logging
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException
from google.protobuf import any_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from probstream.pipelines.addresses.kafka import Producer
from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.sources.live.kafka.reader import KafkaReader
from probstream.pipelines.sources.live.kafka.registry import RegistryDown, open_registry
from support.registry import fake_registry

SEEN = """name: "seen.proto" syntax: "proto3"
    dependency: ["google/protobuf/any.proto", "google/protobuf/timestamp.proto"]
    message_type { name: "Seen"
      field { name: "value" number: 1 type: TYPE_STRING }
      field { name: "prob" number: 2 type: TYPE_DOUBLE }
      field { name: "extra" number: 3 type_name: ".google.protobuf.Any" }
      field { name: "at" number: 4 type_name: ".google.protobuf.Timestamp" }
      field { name: "parts" number: 5 type_name: ".Seen" label: LABEL_REPEATED }
      field { name: "tags" number: 6 type_name: ".Seen.TagsEntry" label: LABEL_REPEATED }
      nested_type { name: "TagsEntry" options { map_entry: true }
        field { name: "key" number: 1 type: TYPE_STRING }
        field { name: "value" number: 2 type_name: ".google.protobuf.Any" } } }"""


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with fake_registry() as registry:
        yield registry


def test_a_protobuf_field_with_no_json_form_becomes_text(registry):
    pool = descriptor_pool.DescriptorPool()
    for known in any_pb2, timestamp_pb2:
        pool.AddSerializedFile(known.DESCRIPTOR.serialized_pb)
    pool.Add(text_format.Parse(SEEN, FileDescriptorProto()))
    seen = message_factory.GetMessageClass(pool.FindMessageTypeByName("Seen"))
    unknown, damaged = {"type_url": "types/lab.Other"}, {"type_url": "types/Seen", "value": b"\xff"}
    part = {"value": "fox", "at": {"seconds": 2**62}}
    fields = {"extra": unknown, "at": {"seconds": 60}, "parts": [part], "tags": {"a": damaged}}
    message, _ = registry.writer("protobuf", seen)(seen(value="owl", prob=0.5, **fields))
    client = open_registry(registry.url, {})
    assert json.loads(client.read(message)) == {
        "value": "owl",
        "prob": 0.5,
        "extra": "an unreadable Any",
        "at": "1970-01-01T00:01:00Z",
        "parts": [
            {"value": "fox", "prob": 0, "at": "an unreadable Timestamp", "parts": [], "tags": {}}
        ],
        "tags": {"a": "an unreadable Any"},
    }
    client.close()


class TokenHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        status, body = self.server.answer
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@pytest.mark.parametrize(
    ("status", "body", "refusal"),
    [
        (401, '{"error": "invalid_client"}', "invalid_client"),
        (400, '{"error": "invalid_scope"}', "invalid_scope"),
        (401, "Unauthorized", "HTTP 401"),
        (400, '{"error": "temporarily_unavailable"}', None),
        (429, '{"error": "too_many_requests"}', None),
        (503, "Try later", None),
    ],
)
def test_a_refused_token_fails_the_job_and_an_outage_waits(registry, status, body, refusal):
    with ThreadingHTTPServer(("127.0.0.1", 0), TokenHandler) as server:
        server.answer = status, body
        threading.Thread(target=server.handle_request, daemon=True).start()
        properties = {
            "credentials.source": "OAUTHBEARER",
            "client.id": "reader",
            "client.secret": "hunter2",
            "scope": "schemas",
            "issuer.endpoint.url": f"http://127.0.0.1:{server.server_port}/token",
            "logical.cluster": "one",
            "identity.pool.id": "pool",
        }
        client = open_registry(registry.url, {f"bearer.auth.{k}": v for k, v in properties.items()})
        with pytest.raises(ProbstreamError if refusal else RegistryDown, match=refusal) as raised:
            client.read(b"\0\0\0\0\1")
        assert "hunter2" not in str(raised.value)
        client.close()


@pytest.mark.parametrize("code", ["CLUSTER_AUTHORIZATION_FAILED", "TOPIC_AUTHORIZATION_FAILED"])
def test_a_writer_is_told_the_right_that_it_lacks(monkeypatch, code):
    """A broker refuses an idempotent writer for the cluster, and any other for the topic."""
    heard = []

    def refusing(config):
        def flush(_):
            config["logger"].critical("FATAL")
            raise KafkaException(KafkaError(getattr(KafkaError, code)))

        return SimpleNamespace(flush=flush)

    monkeypatch.setattr("confluent_kafka.Producer", refusing)
    monkeypatch.setattr(logging.root, "handlers", [SimpleNamespace(level=0, handle=heard.append)])
    with pytest.raises(ProbstreamError, match="the right Write on the topic out"):
        Producer("kafka://127.0.0.1:1/out").flush()
    assert not heard


def test_a_reader_needs_no_right_to_its_group(capsys):
    reader = SimpleNamespace(_warned=set(), _topic=SimpleNamespace(name="in"))
    for code in KafkaError.GROUP_AUTHORIZATION_FAILED, KafkaError.INVALID_MSG:
        KafkaReader._handle_event(reader, KafkaError(code), SimpleNamespace(partition=lambda: 0))
    (warning,) = capsys.readouterr().err.splitlines()
    assert "Invalid message" in warning
