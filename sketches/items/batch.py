"""A columnar batch of uncertain items."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from ..errors import InvalidItem, counted
from ..kernels.arrays import NO_FLOATS, Floats, Ints, unchunked
from ..kernels.lazy import lazy
from ..kernels.rows import Rows
from .given import as_column, cuts, of_columns, of_dicts, of_matrix
from .screening import ALMOST_ONE, RawItems, screen
from .spelling import read_column, reads_back
from .spill import SpilledChunk, SpillFile
from .values import Coded, Value

ABSENT, UNKNOWN = -1, -2


class Items:
    """Independent items. Each takes at most one of its values, with the given probabilities.

    A batch is immutable, and shares no memory with what it was built from. `from_dicts`,
    `from_matrix` and `from_arrow` raise `InvalidItem` for the first bad item. With `labels=True`
    every value is text.

    >>> Items.from_dicts([{"car": 0.2, "animal": 0.7}, {1: 0.25, "1.0": 0.25}]).to_dicts()
    [{'car': 0.2, 'animal': 0.7}, {1: 0.5}]
    """

    def __init__(
        self, rows: Rows, values: Coded, probs: Floats, outcomes: Ints | None = None
    ) -> None:
        # Within an item, at most one entry of any value has a probability above zero.
        self.rows, self.values, self.probs = rows, values, probs
        # For each item, the place in it of the value that really occurred, ABSENT or UNKNOWN.
        self.outcomes = outcomes

    @classmethod
    def from_dicts(cls, dicts: Iterable[Mapping[Any, float]], labels: bool = False) -> Items:
        """One item for each dict of value → probability."""
        return _refuse_errors(*_build(of_dicts(dicts), labels))

    @classmethod
    def from_matrix(
        cls, probs: ArrayLike, values: Iterable[Any] | None = None, labels: bool = False
    ) -> Items:
        """One item for each row, as `predict_proba` gives them.

        `values` names the columns (`model.classes_`). By default they are a frame's own names, or
        else 0, 1, 2, ...
        """
        return _refuse_errors(*_build(of_matrix(probs, values), labels))

    @classmethod
    def from_arrow(cls, values: Any, probs: Any = None, labels: bool = False) -> Items:
        """One item for each row of two list columns, or of two plain ones.

        A column is Arrow's, a Series, an array or a list. Plain values without `probs` are certain.
        """
        return _refuse_errors(*cls.screen(values, probs, labels))

    @classmethod
    def screen(
        cls, values: Any, probs: Any = None, labels: bool = False
    ) -> tuple[Items, dict[int, str]]:
        """As `from_arrow`, but gives the good items, and a reason for each row left out."""
        return _build(of_columns(values, probs), labels)

    @classmethod
    def concat(cls, batches: Sequence[Items]) -> Items:
        if len(batches) == 1:
            return batches[0]
        if any(isinstance(batch, ChunkedItems) for batch in batches):
            return ChunkedItems([chunk for batch in batches for chunk in batch.stored_chunks()])
        if not batches:
            return cls(Rows(np.zeros(1, np.int64)), Coded(NO_FLOATS), NO_FLOATS)
        rows = Rows.of_lengths(np.concatenate([batch.rows.lengths for batch in batches]))
        values = Coded.concat([batch.values for batch in batches])
        outcomes = None
        if any(batch.outcomes is not None for batch in batches):
            outcomes = np.concatenate(
                [np.full(len(b), UNKNOWN) if b.outcomes is None else b.outcomes for b in batches]
            )
        return cls(rows, values, np.concatenate([batch.probs for batch in batches]), outcomes)

    def with_truth(
        self, values: Iterable[Any] | pa.Array, known: ArrayLike | None = None, labels: bool = False
    ) -> Items:
        """The same items, each with the value that really occurred.

        A value that the item does not list means that it was absent. None means unknown, unless
        `known` is true there.
        """
        column = unchunked(as_column(values))
        if known is None:
            known = ~column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        for given in (column, known := np.asarray(known, bool)):
            if len(given) != len(self):
                expected = counted(len(self), "outcome")
                raise InvalidItem(f"expected {expected}, one for each item, found {len(given)}")
        return self.with_outcomes(np.where(known, self.positions_of(column, labels), UNKNOWN))

    def positions_of(self, column: pa.Array, labels: bool) -> Ints:
        truths = read_column(column, labels)
        both = Coded.concat([self.values, Coded(truths.entries, truths.dictionary)]).entries
        hits = both[: self.tuples] == self.rows.repeat(both[self.tuples :])
        for unusable in (truths.absent, truths.infinite):
            if unusable is not None:
                hits &= ~self.rows.repeat(unusable)
        # Where an item listed the value twice, the entry that took its probability is set last.
        found = hits.nonzero()[0]
        found = found[(self.probs[found] > 0).argsort(kind="stable")]
        owners = self.rows.containing(found)
        outcomes = np.full(len(self), ABSENT)
        outcomes[owners] = found - self.rows.offsets[owners]
        return outcomes

    def with_outcomes(self, outcomes: Ints) -> Items:
        return Items(self.rows, self.values, self.probs, outcomes)

    def with_probs(self, probs: Floats) -> Items:
        return Items(self.rows, self.values, probs, self.outcomes)

    _rows = property(lambda self: self.rows)  # Old name.
    _values = property(lambda self: self.values)  # Old name.
    _probs = property(lambda self: self.probs)  # Old name.
    _outcomes = property(lambda self: self.outcomes)  # Old name.
    _masses = property(lambda self: self.presence)  # Old name.
    _means = property(lambda self: self.expected_values)  # Old name.
    _numbers = property(lambda self: self.numbers)  # Old name.
    _pieces = property(lambda self: self.chunks)  # Old name.
    _places_of = property(lambda self: self.positions_of)  # Old name.
    _knowing = property(lambda self: self.with_outcomes)  # Old name.
    _with_probs = property(lambda self: self.with_probs)  # Old name.

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<Items: {counted(len(self), 'item')}, {counted(self.tuples, 'tuple')}>"

    @property
    def tuples(self) -> int:
        """How many (value, probability) pairs the batch holds."""
        return len(self.probs)

    def take(self, indices: ArrayLike) -> Items:
        chosen = np.asarray(indices, np.int64)
        rows, positions = self.rows.take(chosen)
        outcomes = None if self.outcomes is None else self.outcomes[chosen]
        return Items(rows, self.values.take(positions), self.probs[positions], outcomes)

    def slice(self, start: int, stop: int) -> Items:
        """Items `start` to `stop`, without copying their values."""
        offsets = self.rows.offsets[min(start, len(self)) : max(start, stop) + 1]
        span = slice(offsets[0], offsets[-1])
        rows = Rows(offsets - offsets[0])
        outcomes = None if self.outcomes is None else self.outcomes[start : start + len(rows)]
        return Items(rows, self.values.take(span), self.probs[span], outcomes)

    def to_dicts(self) -> list[dict[Value, float]]:
        """Values of no probability are left out."""
        pairs = list(zip(self.values.decode().to_list(), self.probs.tolist(), strict=True))
        spans = pairwise(self.rows.offsets.tolist())
        return [{value: p for value, p in pairs[a:b] if p} for a, b in spans]

    def chunks(self) -> Iterator[Items]:
        """Itself, or stretches of it that are small enough to work on."""
        for start, stop in cuts(self.rows.lengths):
            yield self if stop - start == len(self) else self.slice(start, stop)

    def stored_chunks(self) -> list[StoredChunk]:
        return [StoredChunk(len(chunk), chunk.tuples, chunk) for chunk in self.chunks()]

    # What the sketches read. Each is worked out once and shared by all of them.

    @lazy
    def numbers(self) -> Floats:
        """Each tuple's value; NaN for a label."""
        return self.values.numbers

    @lazy
    def label_count(self) -> int:
        dictionary = self.values.dictionary
        if dictionary is None or dictionary.names is None:
            return 0
        return int(np.count_nonzero(np.isnan(dictionary.numbers).take(self.values.entries)))

    @lazy
    def is_certain(self) -> bool:
        """Whether every item surely has its one value, as in ordinary data."""
        return self.tuples == len(self) and self.probs.min(initial=1) == 1

    @lazy
    def presence(self) -> Floats:
        """Each item's probability of being present."""
        if self.is_certain:
            return self.probs
        masses = self.rows.sums(self.probs)
        return np.maximum(np.minimum(masses, 1, out=masses), masses > ALMOST_ONE, out=masses)

    @lazy
    def weighted_values(self) -> Floats:
        """Each tuple's expected contribution to the sum."""
        return self.numbers * self.probs

    @lazy
    def expected_values(self) -> Floats:
        """Each item's."""
        return self.numbers if self.is_certain else self.rows.sums(self.weighted_values)


class StoredChunk(NamedTuple):
    """Some items of a large batch, which may still be in the caller's own types."""

    size: int
    tuples: int
    source: Items | RawItems | SpilledChunk
    labels: bool = False
    outcomes: Ints | None = None

    def read(self) -> Items:
        source = self.source.given() if isinstance(self.source, SpilledChunk) else self.source
        items = source if isinstance(source, Items) else _validated(source, self.labels)[0]
        return items if self.outcomes is None else items.with_outcomes(self.outcomes)


class ChunkedItems(Items):
    """A large batch, which is validated one chunk at a time whenever it is read."""

    def __init__(self, chunks: list[StoredChunk]) -> None:
        self._stored = chunks
        self._bounds = Rows.of_lengths(np.array([chunk.size for chunk in chunks]))

    def __getattr__(self, name: str) -> Any:
        """Whoever wants whole columns pays for them."""
        if name not in ("rows", "values", "probs", "outcomes"):
            raise AttributeError(f"'Items' object has no attribute {name!r}")
        vars(self).update(vars(Items.concat([*self.chunks()])))
        return vars(self)[name]

    def __len__(self) -> int:
        return int(self._bounds.offsets[-1])

    @property
    def tuples(self) -> int:
        return sum(chunk.tuples for chunk in self._stored)

    def take(self, indices: ArrayLike) -> Items:
        chosen = np.arange(len(self))[np.asarray(indices, np.int64)]
        order = chosen.argsort(kind="stable")
        shares = np.split(chosen[order], chosen[order].searchsorted(self._bounds.offsets[1:-1]))
        taken = [
            chunk.read().take(share - start)
            for (chunk, start, _), share in zip(self._with_ranges(), shares, strict=True)
            if len(share)
        ]
        return Items.concat(taken).take(order.argsort())

    def slice(self, start: int, stop: int) -> Items:
        chunks: list[StoredChunk] = []
        for chunk, first, last in self._with_ranges():
            if start <= first and last <= stop:
                chunks.append(chunk)
            elif max(start, first) < min(stop, last):
                chunks += chunk.read().slice(max(0, start - first), stop - first).stored_chunks()
        return (
            ChunkedItems(chunks)
            if len(chunks) > 1
            else Items.concat([chunk.read() for chunk in chunks])
        )

    def to_dicts(self) -> list[dict[Value, float]]:
        return [item for chunk in self.chunks() for item in chunk.to_dicts()]

    def positions_of(self, column: pa.Array, labels: bool) -> Ints:
        places = [
            chunk.read().positions_of(column[a:b], labels) for chunk, a, b in self._with_ranges()
        ]
        return np.concatenate(places)

    def with_outcomes(self, outcomes: Ints) -> Items:
        return ChunkedItems(
            [chunk._replace(outcomes=outcomes[a:b]) for chunk, a, b in self._with_ranges()]
        )

    def chunks(self) -> Iterator[Items]:
        return (chunk.read() for chunk in self._stored)

    def stored_chunks(self) -> list[StoredChunk]:
        return self._stored

    def _with_ranges(self) -> Iterator[tuple[StoredChunk, int, int]]:
        bounds = self._bounds.offsets.tolist()
        return zip(self._stored, bounds, bounds[1:], strict=False)


def screen_dicts(dicts: list[Mapping[Any, float]], labels: bool) -> tuple[Items, dict[int, str]]:
    """As `Items.screen`. A dict of the wrong types spoils a whole column, so it is searched for."""
    try:
        return _build(of_dicts(dicts), labels) if dicts else (Items.concat([]), {})
    except InvalidItem as error:
        if len(dicts) == 1:
            return Items.concat([]), {0: str(error)}
    half = len(dicts) // 2
    (left, faults), (right, later) = (screen_dicts(x, labels) for x in (dicts[:half], dicts[half:]))
    return Items.concat([left, right]), faults | {half + row: why for row, why in later.items()}


def singly(items: Items) -> list[dict[Value, float]] | list[Items]:
    """Each item as a dict; or as a batch, if dicts would not be read back as the same items."""
    values = items.values.trimmed().dictionary
    if items.outcomes is None and (values is None or reads_back(values)):
        return items.to_dicts()
    ones = [items.slice(row, row + 1) for row in range(len(items))]
    return [Items(one.rows, one.values.trimmed(), one.probs, one.outcomes) for one in ones]


def _build(pieces: Iterator[RawItems], labels: bool) -> tuple[Items, dict[int, str]]:
    first = list(islice(pieces, 2))
    if len(first) == 1:
        return _validated(first[0], labels)
    spill, chunks, faults, start = SpillFile(), [], {}, 0
    for given in chain(first, pieces):
        items, rejected = _validated(given, labels)
        chunks.append(StoredChunk(len(items), items.tuples, spill.keep(given), labels))
        faults |= {start + row: reason for row, reason in rejected.items()}
        start += len(given.rows)
    return ChunkedItems(chunks), faults


def _validated(given: RawItems, labels: bool) -> tuple[Items, dict[int, str]]:
    rows, column, chances, faults = screen(given, labels)
    items = Items(rows, Coded(column.entries, column.dictionary), chances)
    if faults:
        items = items.take(np.delete(np.arange(len(items)), list(faults)))
    return items, dict(sorted(faults.items()))


def _refuse_errors(items: Items, faults: dict[int, str]) -> Items:
    if faults:
        row = min(faults)
        raise InvalidItem(f"item {row}: {faults[row]}")
    return items
