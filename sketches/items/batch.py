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
from .screening import ALMOST_ONE, Given, screen
from .shelf import Shelf, Shelved
from .spelling import read_column, reads_back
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
        self._rows, self._values, self._probs = rows, values, probs
        # For each item, the place in it of the value that really occurred, ABSENT or UNKNOWN.
        self._outcomes = outcomes

    @classmethod
    def from_dicts(cls, dicts: Iterable[Mapping[Any, float]], labels: bool = False) -> Items:
        """One item for each dict of value → probability."""
        return _all_good(*_build(of_dicts(dicts), labels))

    @classmethod
    def from_matrix(
        cls, probs: ArrayLike, values: Iterable[Any] | None = None, labels: bool = False
    ) -> Items:
        """One item for each row, as `predict_proba` gives them.

        `values` names the columns (`model.classes_`). By default they are a frame's own names, or
        else 0, 1, 2, ...
        """
        return _all_good(*_build(of_matrix(probs, values), labels))

    @classmethod
    def from_arrow(cls, values: Any, probs: Any = None, labels: bool = False) -> Items:
        """One item for each row of two list columns, or of two plain ones.

        A column is Arrow's, a Series, an array or a list. Plain values without `probs` are certain.
        """
        return _all_good(*cls.screen(values, probs, labels))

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
        if any(isinstance(batch, _Large) for batch in batches):
            return _Large([part for batch in batches for part in batch._parts()])
        if not batches:
            return cls(Rows(np.zeros(1, np.int64)), Coded(NO_FLOATS), NO_FLOATS)
        rows = Rows.of_lengths(np.concatenate([batch._rows.lengths for batch in batches]))
        values = Coded.concat([batch._values for batch in batches])
        outcomes = None
        if any(batch._outcomes is not None for batch in batches):
            outcomes = np.concatenate(
                [np.full(len(b), UNKNOWN) if b._outcomes is None else b._outcomes for b in batches]
            )
        return cls(rows, values, np.concatenate([batch._probs for batch in batches]), outcomes)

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
        return self._knowing(np.where(known, self._places_of(column, labels), UNKNOWN))

    def _places_of(self, column: pa.Array, labels: bool) -> Ints:
        truths = read_column(column, labels)
        both = Coded.concat([self._values, Coded(truths.entries, truths.dictionary)]).entries
        hits = both[: self.tuples] == self._rows.spread(both[self.tuples :])
        for unusable in (truths.absent, truths.infinite):
            if unusable is not None:
                hits &= ~self._rows.spread(unusable)
        # Where an item listed the value twice, the entry that took its probability is set last.
        found = hits.nonzero()[0]
        found = found[(self._probs[found] > 0).argsort(kind="stable")]
        owners = self._rows.containing(found)
        outcomes = np.full(len(self), ABSENT)
        outcomes[owners] = found - self._rows.offsets[owners]
        return outcomes

    def _knowing(self, outcomes: Ints) -> Items:
        return Items(self._rows, self._values, self._probs, outcomes)

    def _with_probs(self, probs: Floats) -> Items:
        return Items(self._rows, self._values, probs, self._outcomes)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Items: {counted(len(self), 'item')}, {counted(self.tuples, 'tuple')}>"

    @property
    def tuples(self) -> int:
        """How many (value, probability) pairs the batch holds."""
        return len(self._probs)

    def take(self, indices: ArrayLike) -> Items:
        chosen = np.asarray(indices, np.int64)
        rows, positions = self._rows.take(chosen)
        outcomes = None if self._outcomes is None else self._outcomes[chosen]
        return Items(rows, self._values.take(positions), self._probs[positions], outcomes)

    def slice(self, start: int, stop: int) -> Items:
        """Items `start` to `stop`, without copying their values."""
        offsets = self._rows.offsets[min(start, len(self)) : max(start, stop) + 1]
        span = slice(offsets[0], offsets[-1])
        rows = Rows(offsets - offsets[0])
        outcomes = None if self._outcomes is None else self._outcomes[start : start + len(rows)]
        return Items(rows, self._values.take(span), self._probs[span], outcomes)

    def to_dicts(self) -> list[dict[Value, float]]:
        """Values of no probability are left out."""
        pairs = list(zip(self._values.decode().to_list(), self._probs.tolist(), strict=True))
        spans = pairwise(self._rows.offsets.tolist())
        return [{value: p for value, p in pairs[a:b] if p} for a, b in spans]

    def _pieces(self) -> Iterator[Items]:
        """Itself, or stretches of it that are small enough to work on."""
        for start, stop in cuts(self._rows.lengths):
            yield self if stop - start == len(self) else self.slice(start, stop)

    def _parts(self) -> list[_Part]:
        return [_Part(len(piece), piece.tuples, piece) for piece in self._pieces()]

    # What the sketches read. Each is worked out once and shared by all of them.

    @lazy
    def _numbers(self) -> Floats:
        """Each tuple's value; NaN for a label."""
        return self._values.numbers

    @lazy
    def _label_count(self) -> int:
        dictionary = self._values.dictionary
        if dictionary is None or dictionary.names is None:
            return 0
        return int(np.count_nonzero(np.isnan(dictionary.numbers).take(self._values.entries)))

    @lazy
    def _certain(self) -> bool:
        """Whether every item surely has its one value, as in ordinary data."""
        return self.tuples == len(self) and self._probs.min(initial=1) == 1

    @lazy
    def _masses(self) -> Floats:
        """Each item's probability of being present."""
        if self._certain:
            return self._probs
        masses = self._rows.sums(self._probs)
        return np.maximum(np.minimum(masses, 1, out=masses), masses > ALMOST_ONE, out=masses)

    @lazy
    def _shares(self) -> Floats:
        """Each tuple's expected contribution to the sum."""
        return self._numbers * self._probs

    @lazy
    def _means(self) -> Floats:
        """Each item's."""
        return self._numbers if self._certain else self._rows.sums(self._shares)


class _Part(NamedTuple):
    """Some items of a large batch, which may still be in the caller's own types."""

    size: int
    tuples: int
    kept: Items | Given | Shelved
    labels: bool = False
    outcomes: Ints | None = None

    def read(self) -> Items:
        kept = self.kept.given() if isinstance(self.kept, Shelved) else self.kept
        items = kept if isinstance(kept, Items) else _screened(kept, self.labels)[0]
        return items if self.outcomes is None else items._knowing(self.outcomes)


class _Large(Items):
    """Screened items take several times the room of a model's output, so a large batch keeps a
    copy of that, and screens one part at a time whenever it is read."""

    def __init__(self, parts: list[_Part]) -> None:
        self._kept = parts
        self._bounds = Rows.of_lengths(np.array([part.size for part in parts]))

    def __getattr__(self, name: str) -> Any:
        """Whoever wants whole columns pays for them."""
        if name not in ("_rows", "_values", "_probs", "_outcomes"):
            raise AttributeError(f"'Items' object has no attribute {name!r}")
        vars(self).update(vars(Items.concat([*self._pieces()])))
        return vars(self)[name]

    def __len__(self) -> int:
        return int(self._bounds.offsets[-1])

    @property
    def tuples(self) -> int:
        return sum(part.tuples for part in self._kept)

    def take(self, indices: ArrayLike) -> Items:
        chosen = np.arange(len(self))[np.asarray(indices, np.int64)]
        order = chosen.argsort(kind="stable")
        shares = np.split(chosen[order], chosen[order].searchsorted(self._bounds.offsets[1:-1]))
        taken = [
            part.read().take(share - start)
            for (part, start, _), share in zip(self._placed(), shares, strict=True)
            if len(share)
        ]
        return Items.concat(taken).take(order.argsort())

    def slice(self, start: int, stop: int) -> Items:
        parts: list[_Part] = []
        for part, first, last in self._placed():
            if start <= first and last <= stop:
                parts.append(part)
            elif max(start, first) < min(stop, last):
                parts += part.read().slice(max(0, start - first), stop - first)._parts()
        return _Large(parts) if len(parts) > 1 else Items.concat([part.read() for part in parts])

    def to_dicts(self) -> list[dict[Value, float]]:
        return [item for piece in self._pieces() for item in piece.to_dicts()]

    def _places_of(self, column: pa.Array, labels: bool) -> Ints:
        places = [part.read()._places_of(column[a:b], labels) for part, a, b in self._placed()]
        return np.concatenate(places)

    def _knowing(self, outcomes: Ints) -> Items:
        return _Large([part._replace(outcomes=outcomes[a:b]) for part, a, b in self._placed()])

    def _pieces(self) -> Iterator[Items]:
        return (part.read() for part in self._kept)

    def _parts(self) -> list[_Part]:
        return self._kept

    def _placed(self) -> Iterator[tuple[_Part, int, int]]:
        bounds = self._bounds.offsets.tolist()
        return zip(self._kept, bounds, bounds[1:], strict=False)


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
    values = items._values.trimmed().dictionary
    if items._outcomes is None and (values is None or reads_back(values)):
        return items.to_dicts()
    ones = [items.slice(row, row + 1) for row in range(len(items))]
    return [Items(one._rows, one._values.trimmed(), one._probs, one._outcomes) for one in ones]


def _build(pieces: Iterator[Given], labels: bool) -> tuple[Items, dict[int, str]]:
    first = list(islice(pieces, 2))
    if len(first) == 1:
        return _screened(first[0], labels)
    shelf, parts, faults, start = Shelf(), [], {}, 0
    for given in chain(first, pieces):
        items, unfit = _screened(given, labels)
        parts.append(_Part(len(items), items.tuples, shelf.keep(given), labels))
        faults |= {start + row: reason for row, reason in unfit.items()}
        start += len(given.rows)
    return _Large(parts), faults


def _screened(given: Given, labels: bool) -> tuple[Items, dict[int, str]]:
    rows, column, chances, faults = screen(given, labels)
    items = Items(rows, Coded(column.entries, column.dictionary), chances)
    if faults:
        items = items.take(np.delete(np.arange(len(items)), list(faults)))
    return items, dict(sorted(faults.items()))


def _all_good(items: Items, faults: dict[int, str]) -> Items:
    if faults:
        row = min(faults)
        raise InvalidItem(f"item {row}: {faults[row]}")
    return items
