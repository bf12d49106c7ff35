"""Reads a table of very many columns in bounded memory, by way of a temporary file.

A columnar file stores one column after another. A reader that gives whole rows holds a piece of
every column at once: a page and a dictionary in Parquet, and all of a stripe or a record batch in
ORC and Arrow. For a thousand columns that is gigabytes. So such a table is copied a band of a few
columns at a time, in tiles of a few rows, and the tiles are then read back row by row.
"""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, pairwise
from typing import IO

import pyarrow as pa

from ...errors import ProbstreamError

BAND_COLUMNS = 16
MAX_HELD_BYTES = 96 << 20
"""The most that a reader may hold of all the columns. Past this, the table is read in bands."""
BATCH_VALUES = 1_600_000
"""The values in one row of tiles. A tile has a fixed cost, so much smaller ones would be slow."""


def read_in_bands(
    name: str, columns: list[str], read: Callable[[list[str]], Iterable[pa.RecordBatch]]
) -> Iterator[pa.RecordBatch]:
    """The batches that `read(columns)` would give, though `read` is asked for few columns at once.

    `read` must cut the rows at the same places whichever columns it is given. `name` is the file's.
    """
    bands = [columns[at : at + BAND_COLUMNS] for at in range(0, len(columns), BAND_COLUMNS)]
    # The first batch is read apart, so that a caller who wants only a sample causes no copy.
    if not (first := [_packed(tile) for band in bands for tile in islice(read(band), 1)]):
        return
    yield _joined(first)
    del first
    with _explain_full_disk(name):
        spill = tempfile.TemporaryFile(prefix="probstream-", buffering=0)  # noqa: SIM115
    with spill:
        places = []  # For each band, where each of its tiles starts and stops in `spill`.
        for band in bands:
            offsets = [spill.tell()]
            for tile in islice(read(band), 1, None):
                rest = memoryview(_packed(tile))
                with _explain_full_disk(name):
                    while rest:
                        rest = rest[spill.write(rest) :]
                offsets.append(spill.tell())
            places.append(pairwise(offsets))
        for row in zip(*places, strict=True):
            yield _joined(_bytes_at(spill, start, stop) for start, stop in row)


def _packed(tile: pa.RecordBatch) -> pa.Buffer:
    """A tile as an Arrow stream of its own, which shares no memory with the rest of its band."""
    sink = pa.BufferOutputStream()
    # A file's metadata, such as pandas', describes every column, and would be in every tile.
    with pa.ipc.new_stream(sink, tile.schema.remove_metadata()) as stream:
        stream.write_batch(tile)
    return sink.getvalue()


def _joined(packed: Iterable[pa.Buffer | bytes]) -> pa.RecordBatch:
    """One batch from packed tiles that hold the same rows."""
    tiles = [pa.ipc.open_stream(data).read_next_batch() for data in packed]
    return pa.RecordBatch.from_arrays(
        [column for tile in tiles for column in tile.columns],
        [column for tile in tiles for column in tile.schema.names],
    )


def _bytes_at(file: IO[bytes], start: int, stop: int) -> bytes:
    file.seek(start)
    return file.read(stop - start)


@contextlib.contextmanager
def _explain_full_disk(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ProbstreamError(
            f"{name} has so many columns that it is read through a temporary file, which cannot "
            f"be written ({error.strerror}); point TMPDIR elsewhere, or write smaller row groups"
        ) from None
