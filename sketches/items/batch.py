"""`Items`: an immutable batch of uncertain items in columns, which is the input of every sketch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from ..errors import InvalidItem, counted
from ..kernels.arrays import NO_FLOATS, Floats, Ints, Mask, unchunked
from ..kernels.grouping import Groups
from ..kernels.lazy import lazy
from ..kernels.rows import RaggedRows
from .canonical import ParsedValues, read_column, round_trips
from .converters import as_column, chunk_ranges, of_columns, of_dicts, of_matrix
from .spill import SpilledChunk, SpillFile
from .validation import ALMOST_ONE, RawItems, validate
from .values import DictionaryEncoded, Value

ABSENT, UNKNOWN = -1, -2
"""The outcomes of an item that took none of its values, and of one whose truth is not known."""


class Items:
    """A batch of independent items. Each takes at most one of its values, or else is absent.

    An item lists (value, probability) pairs, called tuples, whose probabilities add up to at most
    1. A value is a number or a label. A batch is immutable, and shares no memory with its input.

    `from_dicts`, `from_matrix` and `from_arrow` raise `InvalidItem` for the first bad item. Text
    such as "1.0" is read as a number, unless `labels=True` makes every value a label.

    >>> Items.from_dicts([{"car": 0.2, "animal": 0.7}, {1: 0.25, "1.0": 0.25}]).to_dicts()
    [{'car': 0.2, 'animal': 0.7}, {1: 0.5}]
    """

    def __init__(
        self,
        rows: RaggedRows,
        values: DictionaryEncoded,
        probs: Floats,
        outcomes: Ints | None = None,
        unlisted: Items | None = None,
    ) -> None:
        """Wrap columns that are already valid. Users call the `from_` methods instead.

        `rows` cuts the flat `values` and `probs` into items. Within an item, at most one tuple of
        any value has a probability above zero. `outcomes` has, for each item, the position within
        it of the value that really occurred, or `ABSENT` or `UNKNOWN`. `unlisted` has a row for
        each item, with the values that occurred although it does not list them, at probability 0.
        """
        self.rows, self.values, self.probs, self.outcomes = rows, values, probs, outcomes
        self.unlisted = unlisted

    @classmethod
    def from_dicts(cls, dicts: Iterable[Mapping[Any, float]], labels: bool = False) -> Items:
        """One item for each dict of value → probability.

        >>> Items.from_dicts([{"car": 0.2, "animal": 0.7}, {}])
        <Items: 2 items, 2 tuples>
        """
        return _refuse_errors(*_build(of_dicts(dicts), labels))

    @classmethod
    def from_matrix(
        cls, probs: ArrayLike, values: Iterable[Any] | None = None, labels: bool = False
    ) -> Items:
        """One item for each row of a matrix of probabilities, such as `predict_proba` gives.

        `values` names the columns, as `model.classes_` does. The default is a frame's own column
        names, or else 0, 1, 2, ...

        >>> Items.from_matrix([[0.25, 0.75]], values=["cat", "dog"]).to_dicts()
        [{'cat': 0.25, 'dog': 0.75}]
        """
        return _refuse_errors(*_build(of_matrix(probs, values), labels))

    @classmethod
    def from_arrow(cls, values: Any, probs: Any = None, labels: bool = False) -> Items:
        """One item for each row of two list columns, or of two plain columns.

        A column is an Arrow array, a Series, a numpy array or a list. Plain `values` without
        `probs` are certain.

        >>> Items.from_arrow([["cat", "dog"], ["fox"]], [[0.25, 0.75], [0.5]]).to_dicts()
        [{'cat': 0.25, 'dog': 0.75}, {'fox': 0.5}]
        >>> Items.from_arrow([20, 21]).to_dicts()
        [{20: 1.0}, {21: 1.0}]
        """
        return _refuse_errors(*cls.screen(values, probs, labels))

    @classmethod
    def screen(
        cls, values: Any, probs: Any = None, labels: bool = False
    ) -> tuple[Items, dict[int, str]]:
        """Like `from_arrow`, but returns the good items and the reason for each bad row.

        >>> Items.screen(["cat", "dog"], [0.5, 1.5])
        (<Items: 1 item, 1 tuple>, {1: 'probability 1.5 is outside [0, 1]'})
        """
        return _build(of_columns(values, probs), labels)

    @classmethod
    def concat(cls, batches: Sequence[Items]) -> Items:
        """One batch with the items of all the `batches`, in order."""
        if len(batches) == 1:
            return batches[0]
        if any(isinstance(batch, ChunkedItems) for batch in batches):
            return ChunkedItems([chunk for batch in batches for chunk in batch.stored_chunks()])
        if not batches:
            return _without_values(0)
        rows = RaggedRows.of_lengths(np.concatenate([batch.rows.lengths for batch in batches]))
        values = DictionaryEncoded.concat([batch.values for batch in batches])
        outcomes = None
        if any(batch.outcomes is not None for batch in batches):
            outcomes = np.concatenate(
                [np.full(len(b), UNKNOWN) if b.outcomes is None else b.outcomes for b in batches]
            )
        unlisted = None
        if any(batch.unlisted for batch in batches):
            unlisted = Items.concat([b.unlisted or _without_values(len(b)) for b in batches])
        return cls(rows, values, np.concatenate([b.probs for b in batches]), outcomes, unlisted)

    def with_truth(
        self, values: Iterable[Any] | pa.Array, known: ArrayLike | None = None, labels: bool = False
    ) -> Items:
        """The same items, each with the value that really occurred, for a `TruthSketch`.

        Args:
            values: One true value for each item. One that the item does not list means that the
                item was absent, and still counts towards that value's corrected count.
            known: For which items the truth is known. By default, those whose value is not None.
            labels: Whether every true value is text, as for the items.

        >>> from probstream.sketches import TruthSketch
        >>> sketch = TruthSketch()
        >>> sketch.update(Items.from_dicts([{"car": 0.5}] * 3).with_truth(["car", "bus", None]))
        >>> sketch.estimate()["checked"]
        2
        """
        column = unchunked(as_column(values))
        if known is None:
            known = ~column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        for given in (column, known := np.asarray(known, bool)):
            if len(given) != len(self):
                expected = counted(len(self), "outcome")
                raise InvalidItem(f"expected {expected}, one for each item, found {len(given)}")
        outcomes = np.where(known, self.positions_of(column, labels), UNKNOWN)
        missed = (outcomes == ABSENT).nonzero()[0]
        unlisted = unlisted_values(len(self), missed, read_column(column.take(missed), labels))
        return self.with_outcomes(outcomes, unlisted)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<Items: {counted(len(self), 'item')}, {counted(self.tuples, 'tuple')}>"

    @property
    def tuples(self) -> int:
        """How many (value, probability) pairs the batch holds."""
        return len(self.probs)

    def take(self, indices: ArrayLike) -> Items:
        """The items at those indices, in that order.

        >>> Items.from_arrow(["a", "b", "c"]).take([2, 0]).to_dicts()
        [{'c': 1.0}, {'a': 1.0}]
        """
        chosen = np.asarray(indices, np.int64)
        rows, positions = self.rows.take(chosen)
        outcomes = None if self.outcomes is None else self.outcomes[chosen]
        unlisted = self.unlisted and self.unlisted.take(chosen)
        return Items(rows, self.values.take(positions), self.probs[positions], outcomes, unlisted)

    def slice(self, start: int, stop: int) -> Items:
        """The items from `start` to before `stop`, without copying their values."""
        offsets = self.rows.offsets[min(start, len(self)) : max(start, stop) + 1]
        span = slice(offsets[0], offsets[-1])
        rows = RaggedRows(offsets - offsets[0])
        outcomes = None if self.outcomes is None else self.outcomes[start : start + len(rows)]
        unlisted = self.unlisted and self.unlisted.slice(start, stop)
        return Items(rows, self.values.take(span), self.probs[span], outcomes, unlisted)

    def to_dicts(self) -> list[dict[Value, float]]:
        """Each item as a dict of value → probability, without values of probability 0."""
        pairs = list(zip(self.values.decode().to_list(), self.probs.tolist(), strict=True))
        spans = pairwise(self.rows.offsets.tolist())
        return [{value: p for value, p in pairs[a:b] if p} for a, b in spans]

    # The interface for aggregates and the other layers of probstream, together with `rows`,
    # `values`, `probs` and `outcomes`. It is not part of the public API. Nothing may write into
    # these arrays: each is computed once, and all aggregates share it.

    def positions_of(self, column: pa.Array, labels: bool) -> Ints:
        """For each item, the position within it of its value in `column`, or else `ABSENT`."""
        return _positions(self, read_column(column, labels))

    def with_outcomes(self, outcomes: Ints, unlisted: Items | None = None) -> Items:
        """The same items with those `outcomes`, and those true values that they do not list."""
        return Items(self.rows, self.values, self.probs, outcomes, unlisted)

    def true_values(self) -> Items:
        """For each item, the values that really occurred, with the probabilities that it gave."""
        if self.outcomes is None:
            return _without_values(len(self))
        listed = self.outcomes >= 0
        positions = (self.rows.offsets[:-1] + self.outcomes)[listed]
        values, probs = self.values.take(positions), self.probs[positions]
        if not self.unlisted:
            return Items(RaggedRows.of_lengths(listed), values, probs)
        by_item = Groups(np.append(listed.nonzero()[0], self.unlisted.rows.row_ids), len(self))
        values = DictionaryEncoded.concat([values, self.unlisted.values]).take(by_item.order)
        return Items(by_item.rows, values, np.append(probs, self.unlisted.probs)[by_item.order])

    def with_true_values(self, true: Items, known: Mask) -> Items:
        """The same items, whose truth, where `known`, is the values of their row in `true`."""
        owners = true.rows.row_ids
        positions = _positions(self.take(owners), ParsedValues.of(true.values))
        outcomes = np.full(len(self), ABSENT)
        np.maximum.at(outcomes, owners, positions)
        missed = (positions == ABSENT) & known[owners]
        values = true.values.take(missed)
        unlisted = unlisted_values(len(self), owners[missed], ParsedValues.of(values))
        return self.with_outcomes(np.where(known, outcomes, UNKNOWN), unlisted)

    def with_probs(self, probs: Floats) -> Items:
        """The same tuples with other probabilities, which are not validated."""
        return Items(self.rows, self.values, probs, self.outcomes, self.unlisted)

    def chunks(self) -> Iterator[Items]:
        """The batch in consecutive slices that are small enough to work on; usually just one."""
        for start, stop in chunk_ranges(self.rows.lengths):
            yield self if stop - start == len(self) else self.slice(start, stop)

    def stored_chunks(self) -> list[StoredChunk]:
        """The chunks in the form that `ChunkedItems` keeps."""
        return [StoredChunk(len(chunk), chunk.tuples, chunk) for chunk in self.chunks()]

    @lazy
    def numbers(self) -> Floats:
        """Each tuple's value as a double; NaN for a label."""
        return self.values.numbers

    @lazy
    def label_count(self) -> int:
        """How many tuples have a label as their value."""
        dictionary = self.values.dictionary
        if dictionary is None or dictionary.names is None:
            return 0
        return int(np.count_nonzero(np.isnan(dictionary.numbers).take(self.values.entries)))

    @lazy
    def is_certain(self) -> bool:
        """Whether every item has one value with probability 1, as in ordinary data."""
        return self.tuples == len(self) and self.probs.min(initial=1) == 1

    @lazy
    def presence(self) -> Floats:
        """Each item's probability of being present."""
        if self.is_certain:
            return self.probs
        totals = self.rows.sums(self.probs)
        return np.maximum(np.minimum(totals, 1, out=totals), totals > ALMOST_ONE, out=totals)

    @lazy
    def weighted_values(self) -> Floats:
        """Each tuple's value times its probability."""
        return self.numbers * self.probs

    @lazy
    def expected_values(self) -> Floats:
        """Each item's expected value, with absence as 0; NaN for an item with a label."""
        return self.numbers if self.is_certain else self.rows.sums(self.weighted_values)


class StoredChunk(NamedTuple):
    """One chunk of a `ChunkedItems`: `size` good items, with that many `tuples`.

    `source` may be raw input, in memory or on disk, which `read` then validates again.
    """

    size: int
    tuples: int
    source: Items | RawItems | SpilledChunk
    labels: bool = False
    outcomes: Ints | None = None
    unlisted: Items | None = None

    def read(self) -> Items:
        source = self.source.load() if isinstance(self.source, SpilledChunk) else self.source
        items = source if isinstance(source, Items) else _validated(source, self.labels)[0]
        return items if self.outcomes is None else items.with_outcomes(self.outcomes, self.unlisted)


class ChunkedItems(Items):
    """A large batch, which keeps its raw input and validates a chunk at a time when it is read.

    Validated items take several times the memory of a model's output, such as a float32 matrix.
    """

    def __init__(self, chunks: list[StoredChunk]) -> None:
        self._stored = chunks
        self._bounds = RaggedRows.of_lengths(np.array([chunk.size for chunk in chunks]))

    def __getattr__(self, name: str) -> Any:
        """Build the whole columns on first use. Code that goes by `chunks` never needs them."""
        if name not in ("rows", "values", "probs", "outcomes", "unlisted"):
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
        # Take from each chunk in turn, and then restore the order that was asked for.
        order = chosen.argsort(kind="stable")
        shares = np.split(chosen[order], chosen[order].searchsorted(self._bounds.offsets[1:-1]))
        taken = [
            chunk.read().take(share - start)
            for (chunk, start, _), share in zip(self._ranges(), shares, strict=True)
            if len(share)
        ]
        return Items.concat(taken).take(order.argsort())

    def slice(self, start: int, stop: int) -> Items:
        chunks: list[StoredChunk] = []
        for chunk, first, last in self._ranges():
            if start <= first and last <= stop:
                chunks.append(chunk)
            elif max(start, first) < min(stop, last):
                chunks += chunk.read().slice(max(0, start - first), stop - first).stored_chunks()
        return ChunkedItems(chunks) if len(chunks) > 1 else Items.concat([x.read() for x in chunks])

    def to_dicts(self) -> list[dict[Value, float]]:
        return [item for chunk in self.chunks() for item in chunk.to_dicts()]

    def positions_of(self, column: pa.Array, labels: bool) -> Ints:
        found = [chunk.read().positions_of(column[a:b], labels) for chunk, a, b in self._ranges()]
        return np.concatenate(found)

    def with_outcomes(self, outcomes: Ints, unlisted: Items | None = None) -> Items:
        chunks = [
            chunk._replace(outcomes=outcomes[a:b], unlisted=unlisted and unlisted.slice(a, b))
            for chunk, a, b in self._ranges()
        ]
        return ChunkedItems(chunks)

    def chunks(self) -> Iterator[Items]:
        return (chunk.read() for chunk in self._stored)

    def stored_chunks(self) -> list[StoredChunk]:
        return self._stored

    def _ranges(self) -> Iterator[tuple[StoredChunk, int, int]]:
        """Each chunk, with the start and stop of its items in the batch."""
        bounds = self._bounds.offsets.tolist()
        return zip(self._stored, bounds, bounds[1:], strict=False)


def screen_dicts(dicts: list[Mapping[Any, float]], labels: bool) -> tuple[Items, dict[int, str]]:
    """Like `Items.screen`, for dicts.

    A dict of the wrong types fails the conversion of its whole column, so it is found by bisection.
    """
    try:
        return _build(of_dicts(dicts), labels) if dicts else (Items.concat([]), {})
    except InvalidItem as error:
        if len(dicts) == 1:
            return Items.concat([]), {0: str(error)}
    half = len(dicts) // 2
    (left, errors), (right, later) = (screen_dicts(x, labels) for x in (dicts[:half], dicts[half:]))
    return Items.concat([left, right]), errors | {half + row: why for row, why in later.items()}


def single_items(items: Items) -> list[dict[Value, float]] | list[Items]:
    """Each item alone: as dicts, or as batches of one if dicts would lose a truth or a label."""
    values = items.values.trimmed().dictionary
    if items.outcomes is None and (values is None or round_trips(values)):
        return items.to_dicts()
    ones = [items.slice(row, row + 1) for row in range(len(items))]
    return list(map(_trimmed, ones))


def unlisted_values(count: int, owners: Ints, values: ParsedValues) -> Items | None:
    """The `unlisted` of `count` items, from true values and their items' ascending numbers.

    A value counts once in an item. One that is missing or infinite says only that it was absent.
    """
    if not (usable := values.usable).any():
        return None
    by_item, kept = Groups(owners[usable], count), values.values.take(usable)
    once = by_item.rows.sum_duplicates(kept.entries, np.ones(len(kept))) > 0
    return Items(by_item.rows.keep(once), kept.take(once).trimmed(), np.zeros(once.sum()))


def _positions(items: Items, truths: ParsedValues) -> Ints:
    """For each item, the position within it of its value in `truths`, or else `ABSENT`."""
    both = DictionaryEncoded.concat([items.values, truths.values]).entries
    hits = both[: items.tuples] == items.rows.repeat(both[items.tuples :])
    for unusable in (truths.absent, truths.infinite):
        if unusable is not None:
            hits &= ~items.rows.repeat(unusable)
    # Where an item listed the value twice, the entry that took its probability is set last.
    found = hits.nonzero()[0]
    found = found[(items.probs[found] > 0).argsort(kind="stable")]
    row_ids = items.rows.containing(found)
    outcomes = np.full(len(items), ABSENT)
    outcomes[row_ids] = found - items.rows.offsets[row_ids]
    return outcomes


def _without_values(count: int) -> Items:
    """That many items that list nothing."""
    return Items(RaggedRows(np.zeros(count + 1, np.int64)), DictionaryEncoded(NO_FLOATS), NO_FLOATS)


def _trimmed(items: Items) -> Items:
    """The same items, without the unused values of a larger batch's dictionaries."""
    unlisted = items.unlisted and _trimmed(items.unlisted)
    return Items(items.rows, items.values.trimmed(), items.probs, items.outcomes, unlisted)


def _build(raw_chunks: Iterator[RawItems], labels: bool) -> tuple[Items, dict[int, str]]:
    """The good items of all the chunks, and the reason for each bad row."""
    first = list(islice(raw_chunks, 2))
    if len(first) == 1:
        return _validated(first[0], labels)
    spill, chunks, errors, start = SpillFile(), [], {}, 0
    for raw in chain(first, raw_chunks):
        items, rejected = _validated(raw, labels)
        chunks.append(StoredChunk(len(items), items.tuples, spill.keep(raw), labels))
        errors |= {start + row: reason for row, reason in rejected.items()}
        start += len(raw.rows)
    return ChunkedItems(chunks), errors


def _validated(raw: RawItems, labels: bool) -> tuple[Items, dict[int, str]]:
    """The good items of one chunk, and the reason for each bad row."""
    rows, values, probs, errors = validate(raw, labels)
    items = Items(rows, values, probs)
    if errors:
        items = items.take(np.delete(np.arange(len(items)), list(errors)))
    return items, dict(sorted(errors.items()))


def _refuse_errors(items: Items, errors: dict[int, str]) -> Items:
    if errors:
        row = min(errors)
        raise InvalidItem(f"item {row}: {errors[row]}")
    return items
