"""The records of an Avro file.

fastavro decodes them. The blocks are unpacked here, where their size can be limited.
"""

from __future__ import annotations

import bz2
import io
import lzma
import zlib
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from ...errors import ProbstreamError
from ..limits import MAX_LOADED_BYTES

_SYNC_BYTES = 16
_TOO_LARGE = f"a block is larger than the limit of {MAX_LOADED_BYTES >> 20} MiB"


def records(name: str, file: IO[bytes]) -> Iterator[Any]:
    import fastavro

    end = file.seek(0, io.SEEK_END)
    file.seek(0)
    try:
        header = fastavro.reader(file)
        schema = fastavro.parse_schema(header.writer_schema or "null")
        file.seek(-_SYNC_BYTES, io.SEEK_CUR)
        sync = file.read(_SYNC_BYTES)
        while file.tell() < end:
            count, size = (fastavro.schemaless_reader(file, "long", None) for _ in range(2))
            assert isinstance(count, int) and isinstance(size, int)
            if not 0 <= size <= MAX_LOADED_BYTES:
                raise ValueError(_TOO_LARGE)
            packed = file.read(size)
            if file.read(_SYNC_BYTES) != sync:
                raise ValueError("a block does not end where it should")
            block = io.BytesIO(data := _unpacked(header.codec, packed))
            if not 0 <= count <= len(data) <= MAX_LOADED_BYTES:
                raise ValueError(_TOO_LARGE if count <= len(data) else "a block lacks records")
            yield from (fastavro.schemaless_reader(block, schema, None) for _ in range(count))
    except Exception as error:  # fastavro has no error of its own for damaged data.
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise ProbstreamError(f"cannot read {name}; is it damaged or cut short? {cause}") from None


def _unpacked(codec: str, packed: bytes) -> bytes:
    """At most one byte more than the limit."""
    most = MAX_LOADED_BYTES + 1
    match codec:
        case "null":
            return packed
        case "deflate":
            return zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, most)
        case "bzip2":
            return bz2.BZ2Decompressor().decompress(packed, most)
        case "xz":
            return lzma.LZMADecompressor().decompress(packed, most)
        case "zstandard":
            stream = pa.CompressedInputStream(pa.BufferReader(packed), "zstd")
            return b"".join(stream.read(1 << 20) for _ in range(1 + (most >> 20)))
        case "snappy":
            return _unsnapped(packed)
    raise ValueError(f"the codec {codec} is not known; write it with deflate or snappy")


def _unsnapped(packed: bytes) -> bytes:
    """Snappy begins with its length, seven bits to a byte. Avro adds a checksum."""
    digits = next(at for at, byte in enumerate(packed[:5], 1) if byte < 0x80 or at == 5)
    size = sum((byte & 0x7F) << 7 * at for at, byte in enumerate(packed[:digits]))
    if size > MAX_LOADED_BYTES:
        raise ValueError(_TOO_LARGE)
    data = pa.decompress(packed[:-4], size, "snappy", asbytes=True)
    if zlib.crc32(data) != int.from_bytes(packed[-4:]):
        raise ValueError("a block's checksum is wrong")
    return data
