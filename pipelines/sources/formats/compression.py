"""Recognizes gzip and zstd by their magic numbers, and decompresses them in bounded pieces."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, Any

from ...errors import ProbstreamError

_MAGIC = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x50\x2a\x4d\x18": "zstd"}
# At the highest ratio that each can reach, a slice inflates to 32 MiB.
_SLICE = {"gzip": 1 << 15, "zstd": 1 << 10}
_READ_BYTES = 1 << 15


def compression_of(head: bytes) -> str | None:
    """The compression whose magic number these bytes begin with: gzip, zstd or None."""
    return next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), None)


def may_become_compressed(head: bytes) -> bool:
    """Whether the bytes are only the start of a magic number, so that more are needed to tell."""
    return any(magic.startswith(head) and magic != head for magic in _MAGIC)


def in_blocks(pieces: Iterable[bytes], sizes: Iterator[int]) -> Iterator[bytes]:
    """The same bytes, in blocks of those sizes. Only the last block may be shorter."""
    size, buffer = next(sizes), bytearray()
    for piece in pieces:
        buffer += piece
        while len(buffer) >= size:
            yield bytes(buffer[:size])
            del buffer[:size]
            size = next(sizes)
    if buffer:
        yield bytes(buffer)


class Decompressor:
    """Decompresses a stream of any number of members, such as `cat a.gz b.gz` makes.

    `kind` is gzip or zstd, or None to pass bytes through. `name` names the input in errors.
    """

    def __init__(self, name: str, kind: str | None) -> None:
        self._name = name
        self._kind = kind
        self._member: Any = None
        self._error: type[Exception] = zlib.error

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Decompress the next bytes of the stream, into pieces of at most 32 MiB."""
        if self._kind is None:
            yield data
            return
        step = _SLICE[self._kind]
        for start in range(0, len(data), step):
            rest = data[start : start + step]
            # Tapes and block devices pad the last member with zeros.
            while rest := rest if self._member else rest.lstrip(b"\0"):
                member = self._member = self._member or self._begin()
                try:
                    yield member.decompress(rest)
                except self._error as error:
                    raise self._damaged(str(error)) from None
                rest, self._member = (member.unused_data, None) if member.eof else (b"", member)

    @property
    def unfinished(self) -> bool:
        """Whether the bytes fed so far end inside a member."""
        return self._member is not None

    def blocks(self, file: IO[bytes], sizes: Iterator[int]) -> Iterator[bytes]:
        """The whole file, decompressed, in blocks of those sizes."""
        file.seek(0)
        compressed = iter(lambda: file.read(_READ_BYTES), b"")
        yield from in_blocks(chain.from_iterable(map(self.feed, compressed)), sizes)
        self.finish()

    def finish(self) -> None:
        """Raise if the stream ended inside a member."""
        if self.unfinished:
            raise self._damaged("it is cut short")

    def _begin(self) -> Any:
        if self._kind == "gzip":
            return zlib.decompressobj(zlib.MAX_WBITS | 16)
        import zstandard

        self._error = zstandard.ZstdError
        return zstandard.ZstdDecompressor().decompressobj()

    def _damaged(self, cause: str) -> ProbstreamError:
        return ProbstreamError(
            f"{self._name} is a damaged {self._kind} file ({cause}); copy it anew"
        )
