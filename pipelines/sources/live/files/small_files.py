"""Decodes many small followed files as one table, and gives each its own share of the batch.

Each file stays a partition with an event time of its own, so the same records are late as when the
files are decoded one by one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .....sketches.kernels.arrays import Ints
from ....results.record_counts import RecordCounts
from ...files.like_files import FramedFile, JoinedFiles, decode_together
from ...items.read_result import Lineage, ReadResult
from ...stream import StreamDecoder
from ..source_reader import event_times


class Framed(NamedTuple):
    """A small file's bytes, the new decoder that has cut them into records, and its notes."""

    data: bytes
    decoder: StreamDecoder
    file: FramedFile
    notes: list[str]


class Decoded(NamedTuple):
    """A small file's bytes, the decoder that goes on after them, and their batch."""

    data: bytes
    decoder: StreamDecoder
    batch: ReadResult


def decode_small_files(files: Sequence[Framed]) -> Iterator[Decoded | None]:
    """Each file's batch, or None for a file that must be decoded on its own."""
    for run, joined in decode_together([each.file for each in files], _is_divisible):
        if joined is None:
            yield from [None] * len(run)
            continue
        members = files[run.start : run.stop]
        for (data, decoder, _, notes), batch in zip(members, _shares(joined), strict=True):
            batch.size, batch.notes = len(data), notes
            yield Decoded(data, decoder, batch)


def times_of_small_files(files: Sequence[Framed]) -> Iterator[Ints | None]:
    """Each file's event times, or None for a file that must be decoded on its own."""
    for run, joined in decode_together([each.file for each in files]):
        if joined is None:
            yield from [None] * len(run)
        else:
            yield from np.split(event_times(joined.batch), _bounds(joined)[1][1:-1])


def _bounds(joined: JoinedFiles) -> tuple[Ints, Ints]:
    """The offsets of each file's used records, and of its events."""
    _, record_groups, event_groups = joined.batch.lineage
    records = np.cumsum([0, *map(len, joined.used)])
    return records, np.append(event_groups.searchsorted(record_groups), len(event_groups))[records]


def _is_divisible(batch: ReadResult) -> bool:
    """A reject, and the note on words that mean absent, belong to one file."""
    return not (batch.rejects or batch.counts.dropped)


def _shares(joined: JoinedFiles) -> Iterator[ReadResult]:
    """Divide a batch among its files. The first gets the totals that only warnings are based on."""
    batch, counts = joined.batch, joined.batch.counts
    _, record_groups, event_groups = batch.lineage
    record_spans, event_spans = (pairwise(offsets.tolist()) for offsets in _bounds(joined))
    files = zip(joined.parsed, joined.used, record_spans, event_spans, strict=True)
    for read, origins, records, events in files:
        lineage = Lineage(origins, record_groups[slice(*records)], event_groups[slice(*events)])
        counts = replace(counts, read=read, used=len(origins), filtered=read - len(origins))
        yield ReadResult(batch.events.take(np.arange(*events)), counts, lineage=lineage)
        counts = RecordCounts()
