"""Draws a uniform sample of a job's items, which is the same however the input is read.

Each item has a *draw*: a seeded 64-bit hash of its time, key and alternatives, and of its record's
line, row or offset. A share takes the items whose draw is under a threshold, and a number those
with the least draws. So samples merge, and a larger sample holds every smaller one.

Where there are times a file's name is no part of the draw, since rotation changes it. The draw of a
thing is a hash of its time, key and id.
"""

from __future__ import annotations

import hashlib
import heapq
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...sketches import Items
from ...sketches.items.batch import UNKNOWN
from ...sketches.kernels.arrays import Hashes, Ints, run_starts
from ...sketches.kernels.hashing import scramble, text_ids
from ...sketches.kernels.rows import RaggedRows
from ...windowing.events import Events
from ...windowing.keys import factorize_keys
from ..job.job import Job
from ..sources.items.read_result import Lineage, ReadResult
from ..sources.records.origins import RecordSource
from .ids import SampledItem, processing_of

_DRAWS = 2**64
_STREAM = 0x5A
"""Selects a hash function that no sketch uses."""
_POSITION = re.compile(r":\d+( \(.*)?$")
"""What follows the name of the file in the place of a record."""


class SampleRow(NamedTuple):
    """A sampled item, with its draw and the text of its records."""

    draw: int
    item: SampledItem
    record: str

    @staticmethod
    def from_json(fields: list[Any]) -> SampleRow:
        draw, item, record = fields
        return SampleRow(draw, SampledItem(*item), record)


class Sampler:
    """The sample of a job that has `--sample`, or of one worker's share of that job."""

    def __init__(self, job: Job) -> None:
        assert job.sample is not None
        self._job, self._seed = job, job.settings.summary["seed"]
        self._processing = processing_of(job.settings)
        self._size = job.sample if isinstance(job.sample, int) else None
        self._greatest = _DRAWS - 1 if self._size else max(0, int(job.sample * _DRAWS) - 1)
        """The greatest draw that can still be in the sample."""
        self._kept: dict[str, SampleRow] = {}

    def draw(self, batch: ReadResult) -> list[SampleRow]:
        """The rows of the batch's items that belong in the sample, as far as is known yet."""
        if not len(batch.events):
            return []
        assert len(batch.lineage.event_groups), "a batch is sampled in the process that read it"
        draws = _draws(batch.events, batch.lineage, self._seed)
        return self._select(batch.events, draws, partial(_record_texts, batch.lineage))

    def draw_things(self, things: Events) -> list[SampleRow]:
        """As `draw`, for the things of `--entity`. The id of a thing stands for its records."""
        if not len(things) or (ids := things.entities) is None:
            return []
        times = [] if things.times is None else [things.times.astype(np.uint64)]
        parts = *times, _text_hashes(things.keys)
        draws = _combined(_text_hashes(ids), parts, self._seed)
        return self._select(things, draws, lambda chosen: ids.take(chosen).to_pylist())

    def keep(self, rows: Iterable[SampleRow]) -> None:
        """Add rows to the sample of a finite job, and drop those that they displace."""
        self._kept.update((row.item.serial, row) for row in rows)
        if self._size and len(self._kept) > self._size:
            least = heapq.nsmallest(self._size, self._kept.values(), _order)
            self._kept, self._greatest = {row.item.serial: row for row in least}, least[-1].draw

    @property
    def kept(self) -> list[SampleRow]:
        """The rows in order of their draws, so that any first part is a uniform sample too."""
        return sorted(self._kept.values(), key=_order)

    def _select(
        self, events: Events, draws: Hashes, records_of: Callable[[Ints], list[str]]
    ) -> list[SampleRow]:
        chosen = np.flatnonzero(draws <= np.uint64(self._greatest))
        if self._size and len(chosen) > self._size:
            chosen = chosen[draws[chosen] <= np.sort(draws[chosen])[self._size - 1]]
        if not len(chosen):
            return []
        return list(self._rows(events.take(chosen), draws[chosen].tolist(), records_of(chosen)))

    def _rows(self, events: Events, draws: list[int], records: list[str]) -> Iterator[SampleRow]:
        nulls, outcomes = [None] * len(events), events.items.outcomes
        times = nulls if events.times is None else events.times.tolist()
        keys = nulls if events.keys is None else events.keys.to_pylist()
        checked = nulls
        if self._job.settings.summary.get("truth"):
            checked = [False] * len(events) if outcomes is None else (outcomes != UNKNOWN).tolist()
        columns = draws, records, times, keys, events.items.to_dicts(), checked
        for draw, record, time, key, dist, known in zip(*columns, strict=True):
            # Records of two files may have one draw, and differ in fields that the job ignores.
            identity = f"{draw} {record}".encode(errors="surrogatepass")
            serial = hashlib.sha256(identity).hexdigest()[:16]
            by_text = {str(value): probability for value, probability in dist.items()}
            reading = self._only(by_text), self._processing
            yield SampleRow(draw, SampledItem(serial, time, key, by_text, known, *reading), record)

    def _only(self, dist: dict[str, float]) -> list[str] | None:
        """The true values that count for one score of several, or where `--where` picks values."""
        if self._job.independent:
            return list(dist)
        wanted = [text for _, text in self._job.where]
        return wanted if dist and dist.keys() <= set(wanted) else None


def _order(row: SampleRow) -> tuple[int, str]:
    return row.draw, row.item.serial


def _draws(events: Events, lineage: Lineage, seed: int) -> Hashes:
    """The draw of each event."""
    runs = lineage.origins.runs
    first_records = lineage.record_groups.searchsorted(lineage.event_groups)
    numbers = np.concatenate([source.numbers[records] for source, records in runs])[first_records]
    run_of = RaggedRows.of_lengths(np.array([len(run) for _, run in runs])).row_ids[first_records]
    if events.times is None:
        when_or_where = text_ids(pa.array([_file_name(*run) for run in runs]))[run_of]
    else:
        when_or_where = events.times.astype(np.uint64)
    items = np.concatenate([_item_hashes(chunk) for chunk in events.items.chunks()])
    parts = when_or_where, _text_hashes(events.keys), numbers.astype(np.uint64)
    draws = _combined(items, parts, seed)
    repeats = 0
    if (numbers[1:] == numbers[:-1]).any():  # One record or message may hold identical items.
        repeats = _earlier_equals(draws + run_of.astype(np.uint64))
    return scramble(draws + repeats, seed, _STREAM)


def _combined(hashes: Hashes, parts: Iterable[Hashes], seed: int) -> Hashes:
    for part in parts:
        hashes = scramble(scramble(hashes, seed, _STREAM) + part, seed, _STREAM)
    return hashes


def _text_hashes(texts: pa.Array | None) -> Hashes:
    """A hash of each text, with null as empty. No texts at all give the one hash of null."""
    different, codes = factorize_keys(pa.nulls(1, pa.string()) if texts is None else texts)
    return text_ids(different.fill_null(""))[codes]


def _item_hashes(items: Items) -> Hashes:
    """A hash of each item's alternatives, in any order.

    Probabilities are rounded, as their last bits may depend on the size of the batch.
    """
    values, codes = items.values.dictionary_and_codes()
    rounded = items.probs.astype(np.float32).view(np.uint32)
    hashes = scramble(scramble(values.ids, 0, _STREAM)[codes] + rounded, 0, _STREAM)
    running = np.concatenate([np.zeros(1, np.uint64), hashes.cumsum()])
    return np.diff(running[items.rows.offsets])


def _earlier_equals(hashes: Hashes) -> Hashes:
    """For each hash, how many before it are equal to it."""
    order = hashes.argsort(kind="stable")
    starts = run_starts(hashes[order])
    counts = np.empty(len(order), np.uint64)
    counts[order] = np.arange(len(order)) - starts.repeat(np.diff(starts, append=len(order)))
    return counts


def _file_name(source: RecordSource, records: Ints) -> str:
    """The name of a source's file. Its folder is left out, since a path has many spellings."""
    (origin,) = source.describe(records[:1])
    name = origin.place.replace("\\", "/").rpartition("/")[2]
    return _POSITION.sub("", name).encode(errors="replace").decode()


def _record_texts(lineage: Lineage, events: Ints) -> list[str]:
    """The text of each of those events' records. An `--item` has a line for each of its own."""
    groups, group_of = np.unique(lineage.event_groups[events], return_inverse=True)
    starts, stops = (lineage.record_groups.searchsorted(groups, side) for side in ("left", "right"))
    origins = iter(lineage.origins.take(np.concatenate(list(map(np.arange, starts, stops)))))
    texts = [
        "\n".join(origin.text.rstrip("\r") for origin in islice(origins, count))
        for count in (stops - starts).tolist()
    ]
    return [texts[group] for group in group_of.tolist()]
