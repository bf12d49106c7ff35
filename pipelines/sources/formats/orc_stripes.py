"""Reads the stripes of an ORC file, including those with times that Arrow's reader refuses.

Arrow reads ORC's times as nanoseconds, which reach from 1677 to 2262, and fails a whole stripe for
one time outside those years. pyorc then reads the columns that hold times, as microseconds.
"""

from __future__ import annotations

from typing import IO, Any

import pyarrow as pa


class OrcStripes:
    """An open ORC file, with its `schema` and its `count` of stripes."""

    def __init__(self, file: IO[bytes]) -> None:
        from pyarrow import orc

        self._file: Any = file
        self._reader = orc.ORCFile(file)
        self.schema: pa.Schema = self._reader.schema
        self.count: int = self._reader.nstripes

    def read(self, stripe: int, names: list[str]) -> pa.RecordBatch:
        """Those top-level columns of one stripe."""
        try:
            return self._read_with_arrow(stripe, names)
        except pa.ArrowInvalid as error:
            if "out of range for nanosecond" not in str(error):
                raise
        return pa.record_batch([self._read_column(stripe, name) for name in names], names)

    def _read_with_arrow(self, stripe: int, names: list[str]) -> pa.RecordBatch:
        # To ORC, a dot in a name is a path.
        is_dotted = any("." in name for name in names)
        return self._reader.read_stripe(stripe, None if is_dotted else names)

    def _read_column(self, stripe: int, name: str) -> pa.Array:
        stored = self.schema.field(name).type
        if (wanted := _in_microseconds(stored)) == stored and "." not in name:
            return self._read_with_arrow(stripe, [name]).column(0)
        try:
            import pyorc
        except ImportError:
            raise NeedsExtra(
                "it has a time outside the years 1677 to 2262, which needs an extra: "
                "pip install 'probstream[orc]'"
            ) from None
        times = pyorc.TypeKind.TIMESTAMP, pyorc.TypeKind.TIMESTAMP_INSTANT
        converters: Any = dict.fromkeys(times, _Microseconds)
        try:
            reader = pyorc.Reader(
                self._file,
                column_indices=[self.schema.get_field_index(name)],
                struct_repr=pyorc.StructRepr.DICT,
                converters=converters,
            )
            return pa.array([row[name] for row in reader.read_stripe(stripe)], wanted)
        except (pyorc.ParseError, RuntimeError, ValueError, OverflowError) as error:
            raise pa.ArrowInvalid(str(error)) from None


class NeedsExtra(Exception):
    """The file is sound, but the library that can read it is not installed."""


class _Microseconds:
    """A converter for pyorc, from a time to microseconds since 1970, or null if they overflow."""

    @staticmethod
    def from_orc(seconds: int, nanoseconds: int, _zone: Any) -> int | None:
        microseconds = seconds * 10**6 + nanoseconds // 1000
        return microseconds if abs(microseconds) < 2**63 else None

    to_orc = None  # pyorc looks it up even to read.


def _in_microseconds(kind: pa.DataType) -> pa.DataType:
    """The same type, with every time in it, at any depth, in microseconds."""
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_in_microseconds(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(_in_microseconds(kind.key_type), _in_microseconds(kind.item_type))
    return pa.list_(_in_microseconds(kind.value_type)) if pa.types.is_list(kind) else kind
