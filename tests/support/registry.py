"""As much of a schema registry's REST API as the client's serializers and readers use."""

import base64
import contextlib
import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    header_schema_id_serializer,
    topic_subject_name_strategy,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext


class FakeRegistry:
    """`login` is USER:PASSWORD. `trouble` is a status to answer with, `hang` or `drop`."""

    def __init__(self, port):
        self.url = f"http://127.0.0.1:{port}"
        self.client = SchemaRegistryClient({"url": self.url})
        self.schemas, self.subjects, self.asked = [], {}, []
        self.login = self.trouble = None
        self.closing = threading.Event()

    def writer(self, kind, schema, *, header=False, field="value"):
        """A function from a record to its message and headers, by the library's serializer."""
        conf = {"subject.name.strategy": topic_subject_name_strategy}
        conf |= {"schema.id.serializer": header_schema_id_serializer} if header else {}
        schema = json.dumps(schema) if isinstance(schema, dict | list | str) else schema
        client = SchemaRegistryClient({"url": self.url})  # 2.12 trips over its own cache.
        if kind == "avro":
            serialize = AvroSerializer(client, schema, conf=conf)
        elif kind == "json":
            serialize = JSONSerializer(schema, client, conf=conf)
        else:
            serialize = ProtobufSerializer(schema, client, conf)

        def write(record):
            context = SerializationContext("events", field, [])
            return serialize(record, context), context.headers

        return write

    def answer(self, target, body):
        parts = urlsplit(target)
        match [unquote(step) for step in parts.path.split("/")[1:]], body:
            case ["subjects", subject, *_], dict():
                entry = {"schemaType": "AVRO"} | body
                self.schemas += [entry] * (entry not in self.schemas)
                versions, number = self.subjects.setdefault(subject, []), self.schemas.index(entry)
                versions += [number + 1] * (number + 1 not in versions)
                version = {"subject": subject, "version": versions.index(number + 1) + 1}
                return 200, self._entry(number + 1, "serialized") | version
            case ["schemas", "ids", number], None:
                number, version = int(number), {}
            case ["schemas", "guids", guid], None:
                number, version = uuid.UUID(guid).int, {}
            case ["subjects", subject, "versions", count], None:
                number = self.subjects[subject][int(count) - 1]
                version = {"subject": subject, "version": int(count)}
            case _:
                return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        if not 0 < number <= len(self.schemas):
            return 404, {"error_code": 40403, "message": "Schema not found"}
        return 200, self._entry(number, *parse_qs(parts.query).get("format", [None])) | version

    def _entry(self, number, form):
        entry = self.schemas[number - 1] | {"id": number, "guid": str(uuid.UUID(int=number))}
        if entry["schemaType"] == "PROTOBUF" and form != "serialized":
            entry["schema"] = 'syntax = "proto3"; message InTheLanguageOfProtoc {}'
        if entry["schemaType"] == "AVRO":
            del entry["schemaType"]
        return entry


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self, body=None):
        registry = self.server.registry
        registry.asked += [self.path] * (body is None)
        login = registry.login and f"Basic {base64.b64encode(registry.login.encode()).decode()}"
        if (trouble := registry.trouble) in ("hang", "drop"):
            registry.closing.wait(60 * (trouble == "hang"))
            return
        if trouble:
            status, answer = trouble, {}
        elif login and self.headers["Authorization"] != login:
            status, answer = 401, {"error_code": 401, "message": "Unauthorized"}
        else:
            status, answer = registry.answer(self.path, body)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def do_POST(self):
        self.do_GET(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def fake_registry():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.registry = FakeRegistry(server.server_port)
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            with server.registry.client:
                yield server.registry
        finally:
            server.registry.closing.set()
            server.shutdown()
