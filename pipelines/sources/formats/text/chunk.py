"""`Chunk`: whole records of text, as a framer gives them to a parser."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .....sketches.kernels.arrays import Ints
from ...limits import MAX_RECORD_BYTES, TOO_LONG
from ...records.origins import Origin
from ...records.table import Faults
from .encodings import STRAY_BYTES, is_valid_utf8, repair_utf8

_SHOWN_OF_LONG = 1000


@dataclass(frozen=True)
class Chunk:
    """Unparsed records. Record `i` is `data[starts[i]:ends[i]]`, and a line end follows it.

    `numbers[i]` is its line, or its count in a document, and `place` turns such a number into text
    for the user. `broken` has the reasons for records that must not be parsed. `regular` says that
    Arrow's CSV parser would read the quotes as they are meant.
    """

    data: bytes
    starts: Ints
    ends: Ints
    numbers: Ints
    place: Callable[[int], str]
    broken: Faults = field(default_factory=dict)
    regular: bool = True
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, records: Sequence[bytes], numbers: Ints, place: Callable[[int], str]) -> Chunk:
        lengths = np.fromiter(map(len, records), np.int64, len(records))
        ends = (lengths + 1).cumsum() - 1
        return cls(b"\n".join([*records, b""]), ends - lengths, ends, numbers, place)

    @classmethod
    def joined(cls, chunks: Sequence[Chunk | None], first: int) -> tuple[Chunk, Ints, Ints]:
        """Each chunk's records from number `first` on, as one chunk. None may be broken.

        The records keep their places, but are numbered anew from `first`. Also gives the index of
        each one's chunk, and its number there.
        """
        kept = [
            (owner, chunk, number, record)
            for owner, chunk in enumerate(chunks)
            if chunk is not None
            for number, record in zip(chunk.numbers.tolist(), chunk.records(), strict=True)
            if number >= first
        ]

        def place(number: int) -> str:
            _, chunk, own_number, _ = kept[number - first]
            return chunk.place(own_number)

        whole = cls.of([record for *_, record in kept], first + np.arange(len(kept)), place)
        regular = all(chunk is None or chunk.regular for chunk in chunks)
        owners, numbers = (np.array([row[at] for row in kept], np.int64) for at in (0, 2))
        return replace(whole, regular=regular), owners, numbers

    def __len__(self) -> int:
        return len(self.starts)

    def record(self, index: int) -> bytes:
        return self.data[self.starts[index] : self.ends[index]]

    def records(self, indices: Ints | slice = slice(None)) -> list[bytes]:
        spans = map(slice, self.starts[indices].tolist(), self.ends[indices].tolist())
        return list(map(self.data.__getitem__, spans))

    def text_of(self, ascending: Ints) -> bytes | memoryview:
        """The records at those indices, one on each line. Consecutive ones are not copied."""
        first, last = ascending[0], ascending[-1]
        if last - first + 1 > len(ascending):
            return b"\n".join([*self.records(ascending), b""])
        stop = self.starts[last + 1] if last + 1 < len(self) else len(self.data)
        return memoryview(self.data)[self.starts[first] : stop]

    def rewritten(self, change: Callable[[bytes], bytes]) -> Chunk:
        """A copy in which `change` has been applied to every record."""
        new = Chunk.of(list(map(change, self.records())), self.numbers, self.place)
        return replace(self, data=new.data, starts=new.starts, ends=new.ends)

    def checked(self) -> Chunk:
        """A copy with every record in valid UTF-8, and those that are too long marked as broken."""
        long = np.flatnonzero(self.ends - self.starts > MAX_RECORD_BYTES).tolist()
        chunk = replace(self, broken=self.broken | dict.fromkeys(long, TOO_LONG)) if long else self
        if self.data.isascii():
            return chunk
        if not is_valid_utf8(self.data):
            return replace(chunk.rewritten(repair_utf8), notes=(*self.notes, STRAY_BYTES))
        return chunk.rewritten(repair_utf8) if codecs.BOM_UTF8 in self.data else chunk

    def unbroken(self) -> Ints:
        """The indices of the records that are not broken."""
        return np.delete(np.arange(len(self)), list(self.broken))

    def describe(self, records: Ints) -> Iterator[Origin]:
        for number, text in zip(self.numbers[records].tolist(), self.records(records), strict=True):
            shown = text[:_SHOWN_OF_LONG] + b"..." if len(text) > MAX_RECORD_BYTES else text
            yield Origin(number, self.place(number), shown.decode(errors="replace"))
