"""`GroupByKey` with the values kept on disk.

DirectRunner shuffles in memory, and holds several copies of everything while it does. Here it
shuffles only where each value lies, so a job's memory hardly grows with its windows.
"""

import struct
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import apache_beam as beam

from ....windowing.pane import Panes

_PLACE = struct.Struct("<16sQI")  # The file's id, an offset and a length.


class PerGroupOnDisk(beam.PTransform):
    """`GroupByKey` and then `FlatMap(fn)`, for pairs of a key and numbered bytes.

    `fn` can go through the bytes once, in order of number. All workers must see `folder`.
    """

    def __init__(self, folder: Path, fn: Callable[[Any], Iterable[Any]]) -> None:
        super().__init__()
        self._folder, self._fn = folder, fn

    def expand(self, input_or_inputs: Any) -> Any:
        pairs = input_or_inputs
        return (
            pairs
            | "Spill" >> beam.ParDo(_SpillFn(self._folder)).with_output_types(pairs.element_type)
            | "Group" >> beam.GroupByKey()
            | "Read spill"
            >> beam.ParDo(_ReadSpillFn(self._folder, self._fn)).with_output_types(
                tuple[bytes, Panes]
            )
        )


class _SpillFn(beam.DoFn):
    """Writes each value to the bundle's own file, and emits where it lies in its place."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder

    def start_bundle(self) -> None:
        self._id = uuid.uuid4().bytes
        self._file = _path(self._folder, self._id).open("wb")

    def process(self, element: Any) -> Iterator[Any]:
        key, (number, value) = element
        place = _PLACE.pack(self._id, self._file.tell(), len(value))
        self._file.write(value)
        yield key, (number, place)

    def finish_bundle(self) -> None:
        self._file.close()


class _ReadSpillFn(beam.DoFn):
    """Calls `fn` with a key and its values, which are read back one at a time."""

    def __init__(self, folder: Path, fn: Callable[[Any], Iterable[Any]]) -> None:
        super().__init__()
        self._folder, self._fn = folder, fn

    def start_bundle(self) -> None:
        self._files: dict[bytes, BinaryIO] = {}

    def process(self, element: Any) -> Iterator[Any]:
        key, places = element
        yield from self._fn((key, (self._read(place) for _, place in sorted(places))))

    def finish_bundle(self) -> None:
        for file in self._files.values():
            file.close()

    def _read(self, place: bytes) -> bytes:
        id, offset, length = _PLACE.unpack(place)
        if id not in self._files:
            self._files[id] = _path(self._folder, id).open("rb")
        self._files[id].seek(offset)
        return self._files[id].read(length)


def _path(folder: Path, id: bytes) -> Path:
    return folder / f"{id.hex()}.partials"
