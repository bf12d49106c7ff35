"""Decodes Avro's binary encoding, within the limits on a record's size and depth.

fastavro's decoder is not used. It has no limits, so a few bytes can exhaust the memory or the C
stack, and it fails on faults that do not matter to a reader, such as an ill-typed default.
"""

from __future__ import annotations

import json
import struct
from collections.abc import Callable, Iterable
from typing import Any

from ..limits import MAX_RECORD_BYTES, TOO_LONG

_Read = Callable[[bytes, int], tuple[Any, int]]
"""Takes the data and an offset in it. Returns the value there, and the offset after the value."""


class PastLimit(Exception):
    """A record is too long or too deep to decode. It need not be damaged."""


class AvroDecoder:
    """Compiles a schema into one function for each of its types. It serves one thread.

    `references` are the schemas that define named types for `schema`, each after those it needs.
    """

    def __init__(self, schema: str | bytes, references: Iterable[str] = ()) -> None:
        self._named: dict[str, _Read] = dict(_PRIMITIVES)
        self._allowance = 0
        for text in references:
            self._compile(json.loads(text), "")
        self._read = self._compile(json.loads(schema), "")

    def decode(self, data: bytes, at: int = 0) -> tuple[Any, int]:
        """The record at an offset, and the offset after it.

        Raises `PastLimit`, or for damaged data `EOFError` or `ValueError`.
        """
        self._allowance = MAX_RECORD_BYTES
        try:
            record, at = self._read(data, at)
        except RecursionError:
            raise PastLimit("the record is nested too deeply") from None
        except (IndexError, struct.error):
            raise EOFError("it is cut short") from None
        except KeyError:
            raise ValueError("a union or an enum has no member at the index given") from None
        if at > len(data):
            raise EOFError("it is cut short")
        return record, at

    def _charge(self, size: int) -> None:
        """Count bytes that the record needs as JSON, though in Avro they may take none."""
        self._allowance -= size
        if self._allowance < 0:
            raise PastLimit(TOO_LONG)

    def _compile(self, schema: Any, namespace: str) -> _Read:
        """Build the function that reads one type. Short names are looked up in `namespace`."""
        if isinstance(schema, str):
            if read := self._named.get(f"{namespace}.{schema}") or self._named.get(schema):
                return read
            raise ValueError(f"the schema has no type {schema}")
        if isinstance(schema, list):
            return _union([self._compile(branch, namespace) for branch in schema])
        name = schema.get("name", "")
        if "." not in name:
            name = f"{schema.get('namespace', namespace) or ''}.{name}".lstrip(".")
        match schema["type"]:
            case "record" | "error":
                return self._record(name, schema["fields"])
            case "array":
                return self._collection(self._compile(schema["items"], namespace), list)
            case "map":
                entry = _map_entry(self._compile(schema["values"], namespace))
                return self._collection(entry, dict)
            case "enum":
                read = self._named[name] = self._enum(schema["symbols"])
            case "fixed":
                read = self._named[name] = _logical(_fixed(schema["size"]), schema)
            case inner:
                read = _logical(self._compile(inner, namespace), schema)
        return read

    def _record(self, name: str, fields: list[dict[str, Any]]) -> _Read:
        size = 2 + sum(len(field["name"]) + 4 for field in fields)

        def read(data: bytes, at: int) -> tuple[Any, int]:
            self._allowance -= size  # As `_charge` does; a call for each record would be slow.
            if self._allowance < 0:
                raise PastLimit(TOO_LONG)
            record = {}
            for key, read_field in readers:
                record[key], at = read_field(data, at)
            return record, at

        self._named[name] = read  # Before the fields are compiled, since they may refer to it.
        namespace = name.rpartition(".")[0]
        readers = [(field["name"], self._compile(field["type"], namespace)) for field in fields]
        return read

    def _collection(self, read_element: _Read, build: type) -> _Read:
        """An array or a map: blocks that each begin with their count, up to an empty one."""
        code = _FLOAT_CODES.get(read_element)

        def read(data: bytes, at: int) -> tuple[Any, int]:
            elements = []
            while True:
                count, at = _long(data, at)
                if not count:
                    return build(elements), at
                if count < 0:  # The block's size in bytes follows.
                    count, at = -count, _long(data, at)[1]
                self._charge(2 * count)
                if code:  # A vector of scores is unpacked in one call.
                    elements += struct.unpack_from(f"<{count}{code}", data, at)
                    at += count * struct.calcsize(code)
                    continue
                for _ in range(count):
                    element, at = read_element(data, at)
                    elements.append(element)

        return read

    def _enum(self, symbols: list[str]) -> _Read:
        by_index = dict(enumerate(symbols))

        def read(data: bytes, at: int) -> tuple[Any, int]:
            index, at = _long(data, at)
            self._charge(len(symbol := by_index[index]))
            return symbol, at

        return read


def _long(data: bytes, at: int) -> tuple[int, int]:
    """A zigzag varint: seven bits to a byte, low bits first, and the sign in the lowest bit."""
    byte = data[at]
    if byte < 0x80:
        return (byte >> 1) ^ -(byte & 1), at + 1
    number = byte & 0x7F
    for shift in (7, 14, 21, 28, 35, 42, 49, 56, 63):
        byte = data[at := at + 1]
        if byte < 0x80:
            number |= byte << shift
            return (number >> 1) ^ -(number & 1), at + 1
        number |= (byte & 0x7F) << shift
    raise ValueError("a number is longer than 64 bits")


def _bytes(data: bytes, at: int) -> tuple[bytes, int]:
    size, at = _long(data, at)
    if size < 0:
        raise ValueError("a length is negative")
    return data[at : at + size], at + size


def _string(data: bytes, at: int) -> tuple[str, int]:
    if (head := data[at]) & 0x81:
        text, at = _bytes(data, at)
    else:  # The usual case: a length that is one byte, and not negative.
        text = data[at + 1 : (at := at + 1 + (head >> 1))]
    try:
        return text.decode(), at  # Naming an error handler would slow every string.
    except UnicodeDecodeError:
        return text.decode(errors="backslashreplace"), at


def _packed(code: str) -> _Read:
    """Build the function that reads one value of a `struct` format."""
    unpack, size = struct.Struct(code).unpack_from, struct.calcsize(code)
    return lambda data, at: (unpack(data, at)[0], at + size)


def _fixed(size: int) -> _Read:
    if size < 0:
        raise ValueError("the schema has a fixed type of negative size")
    return lambda data, at: (data[at : at + size], at + size)


def _union(branches: list[_Read]) -> _Read:
    by_index = dict(enumerate(branches))

    def read(data: bytes, at: int) -> tuple[Any, int]:
        if not (head := data[at]) & 0x81:  # The usual case, as for a string's length.
            return by_index[head >> 1](data, at + 1)
        index, at = _long(data, at)
        return by_index[index](data, at)

    return read


def _map_entry(read_value: _Read) -> _Read:
    def read(data: bytes, at: int) -> tuple[Any, int]:
        key, at = _string(data, at)
        value, at = read_value(data, at)
        return (key, value), at

    return read


def _logical(read_plain: _Read, schema: dict[str, Any]) -> _Read:
    """Converts to the schema's logical type, such as a timestamp, if it has one.

    A value that does not convert becomes text, so it rejects its record only if the job uses it.
    As a bare number it could be taken for a time in another unit.
    """
    from fastavro.read import LOGICAL_READERS

    kind = schema.get("logicalType")
    if (convert := LOGICAL_READERS.get(f"{schema['type']}-{kind}")) is None:
        return read_plain

    def read(data: bytes, at: int) -> tuple[Any, int]:
        value, at = read_plain(data, at)
        try:
            return convert(value, schema, None), at
        except (ArithmeticError, KeyError, TypeError, ValueError):
            return value if isinstance(value, str) else f"{kind} {value!r}", at

    return read


_PRIMITIVES: dict[str, _Read] = {
    "null": lambda _, at: (None, at),
    "boolean": _packed("?"),
    "int": _long,
    "long": _long,
    "float": _packed("<f"),
    "double": _packed("<d"),
    "bytes": _bytes,
    "string": _string,
}
_FLOAT_CODES = {_PRIMITIVES["float"]: "f", _PRIMITIVES["double"]: "d"}
