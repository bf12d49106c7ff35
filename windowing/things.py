"""Partial things: what is known of each tracked thing from some of its sightings.

A thing is a session of one key and one id. Its partials merge in any order, as those of a window
do, and are all that a runner shuffles or keeps of its sightings.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..sketches import Items, SketchMismatch
from ..sketches.items.batch import UNKNOWN
from ..sketches.items.values import DictionaryEncoded, Values
from ..sketches.kernels.arrays import Ints, Mask, unchunked
from ..sketches.kernels.grouping import Groups, factorize
from ..sketches.kernels.rows import RaggedRows
from ..sketches.kernels.wire import KINDS, ByteReader, ByteWriter
from .events import Events
from .keys import factorize_keys
from .partials import group_sessions, rows_by
from .serde import read_texts, write_texts
from .windows import MAX_TIMESTAMP, MIN_TIMESTAMP, Windows

_KIND = "state of things"
KINDS[_KIND] = b"g"


@dataclass(frozen=True)
class EndedThings:
    """Things that no sighting can continue.

    Attributes:
        events: An item for each thing that was seen often enough, with its key, its id and the
            time of its last sighting.
        filtered: How many records were behind the other things.
    """

    events: Events
    filtered: int


@dataclass(frozen=True, slots=True)
class ThingPartials:
    """An immutable table in which each row pools some sightings of one thing.

    Attributes:
        keys: Each row's key, as Arrow text.
        entities: Each row's id, likewise.
        firsts: The time of its first sighting in microseconds; 0 without windows.
        lasts: That of its last.
        sightings: How many sightings it pools.
        records: How many records are behind those.
        checked: How many of the sightings have a known truth.
        weights: For each value, the sum of its probabilities, or their maximum under that pool.
        votes: For each value, how many sightings name it as the truth.
    """

    keys: pa.Array
    entities: pa.Array
    firsts: Ints
    lasts: Ints
    sightings: Ints
    records: Ints
    checked: Ints
    weights: Items
    votes: Items

    @staticmethod
    def of(events: Events, windows: Windows) -> ThingPartials:
        """The merged partials of a batch of sightings, which must not be empty."""
        if events.entities is None or events.entities.null_count:
            raise ValueError("pooling needs an id for every item, in the `entities` of its Events")
        items, count = events.items, len(events)
        keys = pa.nulls(count, pa.string()) if events.keys is None else unchunked(events.keys)
        times = events.required_times() if windows.timed else np.zeros(count, np.int64)
        records = np.ones(count, np.int64) if events.records is None else events.records
        checked = np.zeros(count, bool) if items.outcomes is None else items.outcomes != UNKNOWN
        weights, true = Items(items.rows, items.values, items.probs), items.true_values()
        counts = np.minimum(records, 1), records, checked.astype(np.int64)
        votes = true.with_probs(np.ones(true.tuples))
        entities = unchunked(events.entities)
        return ThingPartials(keys, entities, times, times, *counts, weights, votes).merged(windows)

    @staticmethod
    def concat(parts: Sequence[ThingPartials]) -> ThingPartials:
        if len(parts) == 1:
            return parts[0]
        return ThingPartials(
            pa.concat_arrays([part.keys for part in parts]),
            pa.concat_arrays([part.entities for part in parts]),
            *map(np.concatenate, zip(*(part.numbers for part in parts), strict=True)),
            weights=Items.concat([part.weights for part in parts]),
            votes=Items.concat([part.votes for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.firsts)

    @property
    def numbers(self) -> tuple[Ints, Ints, Ints, Ints, Ints]:
        """The columns of integers, in the order of the fields."""
        return self.firsts, self.lasts, self.sightings, self.records, self.checked

    def take(self, rows: Ints) -> ThingPartials:
        return ThingPartials(
            self.keys.take(rows),
            self.entities.take(rows),
            *(column[rows] for column in self.numbers),
            weights=self.weights.take(rows),
            votes=self.votes.take(rows),
        )

    def where(self, chosen: Mask) -> ThingPartials:
        return self if chosen.all() else self.take(chosen.nonzero()[0])

    def split(self, by: Ints) -> Iterator[tuple[int, ThingPartials]]:
        """Yield each different number in `by`, in increasing order, with the rows that have it."""
        return ((number, self.take(rows)) for number, rows in rows_by(by))

    def merged(self, windows: Windows) -> ThingPartials:
        """One row for each thing: the rows of one key and id that no longer silence divides."""
        things = self._group_by_key_and_id()
        if self.lasts.max() - self.firsts.min() > windows.entity_gap_us:
            # The extra microsecond keeps a thing whole across a silence of exactly one gap.
            things = group_sessions(things.ids, self.firsts, self.lasts + windows.entity_gap_us + 1)
        member = np.empty(things.count, np.int64)
        member[things.ids] = np.arange(len(self))
        by_max = windows.pooling is not None and windows.pooling.pool == "max"
        return ThingPartials(
            self.keys.take(member).cast(pa.string()),
            self.entities.take(member).cast(pa.string()),
            _reduce(np.minimum, self.firsts, things, MAX_TIMESTAMP),
            _reduce(np.maximum, self.lasts, things, MIN_TIMESTAMP),
            _reduce(np.add, self.sightings, things),
            _reduce(np.add, self.records, things),
            _reduce(np.add, self.checked, things),
            _reduce_by_value(np.maximum if by_max else np.add, self.weights, things),
            _reduce_by_value(np.add, self.votes, things),
        )

    def ended(self, windows: Windows) -> EndedThings:
        """Make an item of each row, which must hold all the sightings of its thing."""
        assert windows.pooling is not None
        things = self.where(self.sightings >= windows.pooling.min_sightings)
        weights = _sorted_by_value(things.weights)
        divisors = things.sightings if windows.pooling.pool == "mean" else 1
        divisors = np.maximum(divisors, weights.rows.sums(weights.probs))
        items = weights.with_probs(weights.probs / weights.rows.repeat(divisors))
        if things.checked.any():
            items = items.with_true_values(_most_voted(things.votes), things.checked > 0)
        times = things.lasts if windows.timed else None
        events = Events(items, times, things.keys, entities=things.entities)
        return EndedThings(events, int(self.records.sum() - things.records.sum()))

    def encode(self, windows: Windows) -> bytes:
        """One checksummed frame. Checkpoints hold these, so they are versioned and not pickled."""
        out = ByteWriter(_KIND)
        out.blob(_describe(windows).encode())
        out.fields("I", len(self))
        write_texts(self.keys, out)
        write_texts(self.entities, out)
        out.array(np.array(self.numbers), "<i8")
        _write_weights(self.weights, out)
        _write_weights(self.votes, out)
        return out.finish()

    @staticmethod
    def decode(data: bytes, windows: Windows) -> ThingPartials:
        """Refuses things of another pooling, as a job that resumes a savepoint may have."""
        source = ByteReader(data, _KIND)
        if (saved := source.blob().decode()) != (ours := _describe(windows)):
            raise SketchMismatch(
                f"the saved things have {saved}, and this job has {ours}; "
                "resume with the saved pooling, or start afresh"
            )
        (count,) = source.fields("I")
        keys, entities = read_texts(count, source), read_texts(count, source)
        numbers = source.array(5 * count, "<i8").reshape(5, count).copy()
        weights, votes = _read_weights(count, source), _read_weights(count, source)
        source.finish()
        return ThingPartials(keys, entities, *numbers, weights=weights, votes=votes)

    def _group_by_key_and_id(self) -> Groups:
        names, keys = factorize_keys(self.keys)
        ids = self.entities.cast(pa.string()).dictionary_encode()
        different = len(ids.dictionary)
        return factorize(keys * different + ids.indices.to_numpy(), len(names) * different)[1]


def _describe(windows: Windows) -> str:
    """The pooling in words. Stored state holds this text, so it must not change."""
    pooling = windows.pooling
    assert pooling is not None
    gap = f"an entity gap of {windows.entity_gap_us // 1000} ms"
    return f"{gap}, pool {pooling.pool} and min_sightings {int(pooling.min_sightings)}"


def _reduce(operation: np.ufunc, column: np.ndarray, groups: Groups, start: int = 0) -> np.ndarray:
    """Reduce a column over the members of each group, from `start`."""
    reduced = np.full(groups.count, start, column.dtype)
    operation.at(reduced, groups.ids, column)
    return reduced


def _reduce_by_value(operation: np.ufunc, weights: Items, things: Groups) -> Items:
    """A row for each group of rows, in which each value has its weights reduced to one."""
    values = weights.values.trimmed()
    if values.dictionary is None:
        entries, codes = np.unique(values.entries, return_inverse=True)
    else:
        entries, codes = np.arange(len(values.dictionary)), values.entries
    # Each pair of a group and a value's code is packed into one integer, which sorts by group.
    width = max(1, len(entries))
    pairs, by_pair = factorize(
        things.repeat(weights.rows).ids * width + codes, things.count * width
    )
    owners, codes = np.divmod(pairs, width)
    return Items(
        RaggedRows.of_lengths(np.bincount(owners, minlength=things.count)),
        DictionaryEncoded(entries[codes], values.dictionary),
        _reduce(operation, weights.probs, by_pair),
    )


def _sorted_by_value(weights: Items) -> Items:
    """The rows with their values in ascending order, so that no tie is decided by the batching."""
    order = weights.rows.argsort(weights.values.ranks().astype(np.float64))
    return Items(weights.rows, weights.values.take(order), weights.probs[order])


def _most_voted(votes: Items) -> Items:
    """Each row with only its value of most votes. Of several, that is the least value."""
    votes = _sorted_by_value(votes)
    best = votes.rows.argmax(votes.probs)
    rows = RaggedRows.of_lengths(votes.rows.lengths > 0)
    return Items(rows, votes.values.take(best), np.ones(len(best)))


def _write_weights(weights: Items, out: ByteWriter) -> None:
    dictionary, codes = weights.values.trimmed().dictionary_and_codes()
    out.array(weights.rows.lengths, "<u4")
    dictionary.write(out)
    out.array(codes, "<u4")
    out.array(weights.probs)


def _read_weights(count: int, source: ByteReader) -> Items:
    rows = RaggedRows.of_lengths(source.array(count, "<u4"))
    dictionary, tuples = Values.read(source), int(rows.offsets[-1])
    codes = source.array(tuples, "<u4").astype(np.int64)
    source.require((codes < len(dictionary)).all(), "codes of listed values")
    return Items(rows, DictionaryEncoded.of(dictionary).take(codes), source.weights(tuples).copy())
