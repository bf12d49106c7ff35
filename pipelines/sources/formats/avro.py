"""Reads an Avro container file: its header, and its blocks, each unpacked within a limit."""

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
from .avro_decoder import AvroDecoder, PastLimit

_MAGIC_BYTES, _SYNC_BYTES = 4, 16
_METADATA = {"type": "map", "values": "bytes"}
_TOO_LARGE = f"a block is larger than the limit of {MAX_LOADED_BYTES >> 20} MiB"


def records(name: str, file: IO[bytes]) -> Iterator[Any]:
    """The file's records. One past a limit fails the file, since its end cannot be found."""
    from fastavro import schemaless_reader

    def read(schema: Any) -> Any:
        return schemaless_reader(file, schema, None)

    end, number = file.seek(0, io.SEEK_END), 1
    file.seek(_MAGIC_BYTES)
    try:
        metadata, sync = read(_METADATA), file.read(_SYNC_BYTES)
        decoder, codec = AvroDecoder(metadata["avro.schema"]), metadata.get("avro.codec", b"null")
        if len(sync) < _SYNC_BYTES:
            raise ValueError("its header is incomplete")
        while file.tell() < end:
            count, size = read("long"), read("long")
            if not 0 <= size <= MAX_LOADED_BYTES:
                raise ValueError(_TOO_LARGE)
            packed = file.read(size)
            if file.read(_SYNC_BYTES) != sync:
                raise ValueError("a block does not end where it should")
            block, at = _unpacked(codec.decode(), packed), 0
            if not 0 <= count <= len(block) <= MAX_LOADED_BYTES:
                raise ValueError(_TOO_LARGE if count <= len(block) else "a block lacks records")
            for _ in range(count):
                record, at = decoder.decode(block, at)
                yield record
                number += 1
            if at < len(block):
                raise ValueError("a block holds more than its count of records")
    except PastLimit as error:
        raise ProbstreamError(f"{name}:{number}: {error}; write the file without it") from None
    except Exception as error:  # Each codec has errors of its own for damaged data.
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise ProbstreamError(f"cannot read {name}; is it damaged or cut short? {cause}") from None


def _unpacked(codec: str, packed: bytes) -> bytes:
    """Decompress a block, stopping soon after the limit so that the caller can refuse it."""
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
            return _unpack_snappy(packed)
    raise ValueError(f"the codec {codec} is not known; write it with deflate or snappy")


def _unpack_snappy(packed: bytes) -> bytes:
    """Decompress a snappy block, which has its length as a varint first and a CRC-32 last."""
    digits = next(at for at, byte in enumerate(packed[:5], 1) if byte < 0x80 or at == 5)
    size = sum((byte & 0x7F) << 7 * at for at, byte in enumerate(packed[:digits]))
    if size > MAX_LOADED_BYTES:
        raise ValueError(_TOO_LARGE)
    data = pa.decompress(packed[:-4], size, "snappy", asbytes=True)
    if zlib.crc32(data) != int.from_bytes(packed[-4:]):
        raise ValueError("a block's checksum is wrong")
    return data
