"""Builds, from a registered schema, the function that turns its messages into JSON.

confluent-kafka's own deserializers need a Protobuf message's class beforehand, and go through an
Avro schema again for each message. So that library only parses the frame before the body.
"""

from __future__ import annotations

import base64
from collections.abc import Callable, Mapping
from io import BytesIO
from typing import Any

import confluent_kafka.schema_registry.protobuf  # noqa: F401  Loads the well-known .proto files.
from confluent_kafka.schema_registry.serde import SchemaId
from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message import DecodeError, Message

from ...formats.avro_decoder import AvroDecoder
from ...formats.conversion import as_json

Deserializer = Callable[[bytes], bytes]
"""Turns a framed message into JSON. It may raise any exception for a damaged message."""


def deserializer(kind: str, schema: str, references: Mapping[str, str]) -> Deserializer:
    """The deserializer for a schema of a registry's `kind`: AVRO, JSON or PROTOBUF.

    `references` holds the schemas that it refers to, by name, each after those that it needs.
    """
    match kind:
        case "AVRO":
            return _avro(schema, references)
        case "PROTOBUF":
            return _protobuf(schema, references)
        case "JSON":
            return lambda message: SchemaId(kind).from_bytes(BytesIO(message)).read()
    raise ValueError(f"its type is {kind}, and only AVRO, JSON and PROTOBUF are read")


def _avro(schema: str, references: Mapping[str, str]) -> Deserializer:
    decoder, frame = AvroDecoder(schema, references.values()), SchemaId("AVRO")

    def read(message: bytes) -> bytes:
        record, end = decoder.decode(message, frame.from_bytes(BytesIO(message)).tell())
        if end < len(message):
            raise ValueError("bytes are left over")
        return as_json(record)

    return read


def _protobuf(schema: str, references: Mapping[str, str]) -> Deserializer:
    """`schema` is a file descriptor in base64. A frame names one of its types by indices."""
    pool, added = descriptor_pool.DescriptorPool(), set()

    def add(name: str, text: str | None) -> Any:
        if text is None:  # Such as google/protobuf/timestamp.proto.
            packed = descriptor_pool.Default().FindFileByName(name).serialized_pb
        elif "{" in text:
            raise ValueError("the registry gives it as text, and not with format=serialized")
        else:
            packed = base64.b64decode(text)
        file = FileDescriptorProto.FromString(packed)
        file.name = name
        added.add(name)
        for needed in file.dependency:
            if needed not in added:
                add(needed, references.get(needed))
        pool.Add(file)
        return file

    file, frame = add("message", schema), SchemaId("PROTOBUF")
    classes: dict[tuple[int, ...], Any] = {}

    def index_types(path: tuple[int, ...], types: Any, scope: str) -> None:
        for index, kind in enumerate(types):
            name = f"{scope}.{kind.name}".lstrip(".")
            found = pool.FindMessageTypeByName(name)
            classes[*path, index] = message_factory.GetMessageClass(found)
            index_types((*path, index), kind.nested_type, name)

    index_types((), file.message_type, file.package)

    def read(message: bytes) -> bytes:
        body = frame.from_bytes(BytesIO(message)).read()
        if (kind := classes.get(tuple(frame.message_indexes or ()))) is None:
            raise ValueError("it names a message type that the schema lacks")
        return as_json(_as_python(kind.FromString(body), pool))

    return read


def _as_python(message: Any, pool: Any) -> Any:
    """A Protobuf message as its JSON mapping has it, with text for each part that has no such form.

    Those are an `Any` of an unknown type, a `Timestamp` out of range, and the like. As text, one
    rejects its record only if the job uses it.
    """
    try:
        return json_format.MessageToDict(
            message,
            always_print_fields_with_no_presence=True,  # Or a probability of 0 would be missing.
            preserving_proto_field_name=True,
            descriptor_pool=pool,
        )
    except (json_format.Error, DecodeError, TypeError, ValueError, OverflowError):
        if message.DESCRIPTOR.file.package == "google.protobuf":
            return f"an unreadable {message.DESCRIPTOR.name}"
    # Convert each field that holds messages apart, and then the rest without them.
    parts = {}
    for field, value in message.ListFields():
        if (kind := field.message_type) is None or field.is_extension:
            continue
        if kind.GetOptions().map_entry:
            if kind.fields_by_name["value"].message_type is None:
                continue
            parts[field.name] = {_map_key(key): _as_python(value[key], pool) for key in value}
        elif isinstance(value, Message):
            parts[field.name] = _as_python(value, pool)
        else:
            parts[field.name] = [_as_python(element, pool) for element in value]
        message.ClearField(field.name)
    return _as_python(message, pool) | parts if parts else "an unreadable message"


def _map_key(key: str | int | bool) -> str:
    return str(key).lower() if isinstance(key, bool) else str(key)
