"""`Spans` as bytes. Checkpoints hold these, so they are versioned and never pickled."""

import json
import struct

import numpy as np
import pyarrow as pa

from ..sketches import SketchFormatError
from ..sketches.kernels.arrays import text_buffers
from ..sketches.kernels.wire import KINDS, Reader, Writer
from ..sketches.summary import decode_rows, plan_of
from ..sketches.table.packing import read_table, write_table
from .spans import DIRTY, FIRED, Spans

_KIND = "window state"
KINDS[_KIND] = b"w"

_FIRST_SPAN = struct.Struct("<qq??I")


def encode(spans: Spans) -> bytes:
    out = Writer(_KIND)
    out.blob(spans.summaries.plan.settings.to_json())
    write_table(spans.summaries, out)
    out.array(np.array([spans.starts, spans.ends, spans.marks]), "<i8")
    offsets, text = text_buffers(spans.keys)
    out.mask(spans.keys.is_valid().to_numpy(zero_copy_only=False))
    out.array(offsets, "<i4")
    out.blob(text.tobytes())
    return out.finish()


def decode(data: bytes, key: str | None = None) -> Spans:
    """Version 1 held the spans of one key, and left it to the runner to know that `key`."""
    if data[:1] == b"\x01":
        return _decode_version_1(data, key)
    source = Reader(data, _KIND)
    summaries = read_table(plan_of(json.loads(source.blob())), source)
    count = len(summaries)
    starts, ends, marks = source.array(3 * count, "<i8").reshape(3, count).copy()
    valid = np.packbits(source.mask(count), bitorder="little")
    buffers = valid, source.array(count + 1, "<i4").copy(), source.blob()
    source.finish()
    keys = pa.Array.from_buffers(pa.string(), count, [*map(pa.py_buffer, buffers)])
    return Spans(keys, starts, ends, marks, summaries)


def _decode_version_1(data: bytes, key: str | None) -> Spans:
    """A version byte; then for each span its bounds, its two marks, a length and a summary."""
    numbers, sketches, at = [], [], 1
    while at + _FIRST_SPAN.size <= len(data):
        start, end, closed, fresh, size = _FIRST_SPAN.unpack_from(data, at)
        at += _FIRST_SPAN.size + size
        numbers.append((start, end, closed * FIRED | fresh * DIRTY))
        sketches.append(data[at - size : at])
    if at != len(data) or not sketches:
        raise SketchFormatError(f"expected {at} bytes of window state, found {len(data)}")
    starts, ends, marks = np.array(numbers, np.int64).T
    return Spans(
        pa.array([key] * len(starts), pa.string()), starts, ends, marks, decode_rows(sketches)
    )
