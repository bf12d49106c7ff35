"""`WindowPartials` as bytes. Checkpoints hold these, so they are versioned and never pickled.

Version 2 is one checksummed frame: the settings as JSON, the table of summaries, the starts, ends
and flags, and the keys. Version 1 is a version byte, and then for each row a `V1_HEADER` and a
summary's own bytes. `Summarize.PerKey` still keeps its state in version 1.
"""

import json
import struct

import numpy as np
import pyarrow as pa

from ..sketches import SketchFormatError
from ..sketches.kernels.arrays import text_buffers
from ..sketches.kernels.wire import KINDS, ByteReader, ByteWriter
from ..sketches.summary import decode_rows, plan_of
from ..sketches.table.table_bytes import read_table, write_table
from .partials import DIRTY, FIRED, WindowPartials

_KIND = "window state"
KINDS[_KIND] = b"w"

V1_HEADER = struct.Struct("<qq??I")
"""A row's start, end, `FIRED` and `DIRTY` flags, and the length of its summary."""


def encode(partials: WindowPartials) -> bytes:
    out = ByteWriter(_KIND)
    out.blob(partials.summaries.plan.settings.to_json())
    write_table(partials.summaries, out)
    out.array(np.array([partials.starts, partials.ends, partials.flags]), "<i8")
    write_texts(partials.keys, out)
    return out.finish()


def decode(data: bytes, key: str | None = None) -> WindowPartials:
    """Read either version. Version 1 held the rows of one key without naming it: that is `key`."""
    if data[:1] == b"\x01" and len(data) > 1:
        headers, rows = split_version_1(data)
        starts, ends, flags = np.array(headers, np.int64).T
        keys = pa.array([key] * len(rows), pa.string())
        return WindowPartials(keys, starts, ends, flags, decode_rows(rows))
    source = ByteReader(data, _KIND)
    summaries = read_table(plan_of(json.loads(source.blob())), source)
    count = len(summaries)
    starts, ends, flags = source.array(3 * count, "<i8").reshape(3, count).copy()
    keys = read_texts(count, source)
    source.finish()
    return WindowPartials(keys, starts, ends, flags, summaries)


def write_texts(texts: pa.Array, out: ByteWriter) -> None:
    """Write a column of plain text and nulls, without its length."""
    offsets, data = text_buffers(texts)
    out.mask(texts.is_valid().to_numpy(zero_copy_only=False))
    out.array(offsets, "<i4")
    out.blob(data.tobytes())


def read_texts(count: int, source: ByteReader) -> pa.Array:
    valid = np.packbits(source.mask(count), bitorder="little")
    buffers = valid, source.array(count + 1, "<i4").copy(), source.blob()
    return pa.Array.from_buffers(pa.string(), count, [*map(pa.py_buffer, buffers)])


def split_version_1(data: bytes) -> tuple[list[tuple[int, int, int]], list[bytes]]:
    """The (start, end, flags) of each row of version 1, and the bytes of each row's summary."""
    headers, summaries, at = [], [], 1
    while at + V1_HEADER.size <= len(data):
        start, end, fired, dirty, size = V1_HEADER.unpack_from(data, at)
        at += V1_HEADER.size + size
        headers.append((start, end, fired * FIRED | dirty * DIRTY))
        summaries.append(data[at - size : at])
    if at != len(data):
        raise SketchFormatError(f"expected {at} bytes of window state, found {len(data)}")
    return headers, summaries


def check_version(state: bytes, version: bytes) -> None:
    """Refuse saved window state that does not begin with this version byte."""
    if state[0] != version[0]:
        raise SketchFormatError(
            f"expected window state of version {version[0]}, found {state[0]}; "
            "upgrade probstream if a later release wrote it"
        )
