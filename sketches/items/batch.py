"""A columnar batch of uncertain items."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from ..errors import InvalidItem
from ..kernels.arrays import NO_FLOATS, Floats, Ints
from ..kernels.lazy import lazy
from ..kernels.rows import Rows
from .screening import ALMOST_ONE, screen, unchunked
from .spelling import read_column, to_arrow
from .values import Coded, Value

ABSENT, UNKNOWN = -1, -2


class Items:
    """Independent items. Each takes at most one of its values, with the given probabilities.

    A batch is immutable. Build one with `from_dicts`, `from_matrix` or `from_arrow`, which
    raise `InvalidItem` for the first bad item. With `labels=True` every value is text.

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
        if isinstance(dicts, Mapping):
            raise InvalidItem("expected a list of dicts, found one dict; write [item]")
        dicts = list(dicts)
        try:
            chances = reduce(iadd, (item.values() for item in dicts), [])
            probs = np.fromiter(chances, np.float64, len(chances))
        except (AttributeError, TypeError, ValueError) as error:
            raise InvalidItem(f"expected dicts of value → probability: {error}") from None
        offsets = Rows.of_lengths(np.fromiter(map(len, dicts), np.int64, len(dicts))).offsets
        values = to_arrow(reduce(iadd, dicts, []))
        lists = pa.LargeListArray.from_arrays
        return cls.from_arrow(lists(offsets, values), lists(offsets, probs), labels)

    @classmethod
    def from_matrix(
        cls, probs: ArrayLike, values: Iterable[Any] | None = None, labels: bool = False
    ) -> Items:
        """One item for each row, as `predict_proba` gives them.

        `values` names the columns (`model.classes_`); by default they are 0, 1, 2, ...
        """
        matrix = np.asarray(probs, np.float64)
        if matrix.ndim != 2 or not matrix.shape[1]:
            raise InvalidItem(f"expected a row of probabilities an item, found {matrix.shape}")
        count, width = matrix.shape
        classes = to_arrow(list(range(width) if values is None else values))
        if len(classes) != width:
            raise InvalidItem(f"expected {width} values, one for each column, found {len(classes)}")
        coded = pa.DictionaryArray.from_arrays(np.tile(np.arange(width), count), classes)
        lists = pa.FixedSizeListArray.from_arrays
        return cls.from_arrow(lists(coded, width), lists(pa.array(matrix.ravel()), width), labels)

    @classmethod
    def from_arrow(
        cls, values: pa.Array, probs: pa.Array | None = None, labels: bool = False
    ) -> Items:
        """One item for each row of two list columns, or of two plain ones.

        Plain values without `probs` are certain.
        """
        items, faults = cls.screen(values, probs, labels)
        if faults:
            row = min(faults)
            raise InvalidItem(f"item {row}: {faults[row]}")
        return items

    @classmethod
    def screen(
        cls, values: pa.Array, probs: pa.Array | None = None, labels: bool = False
    ) -> tuple[Items, dict[int, str]]:
        """As `from_arrow`, but gives the good items, and a reason for each row left out."""
        rows, column, chances, faults = screen(values, probs, labels)
        items = cls(rows, Coded(column.entries, column.dictionary), chances)
        if faults:
            items = items.take(np.delete(np.arange(len(items)), list(faults)))
        return items, dict(sorted(faults.items()))

    @classmethod
    def concat(cls, batches: Sequence[Items]) -> Items:
        if len(batches) == 1:
            return batches[0]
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
        column = unchunked(values) if hasattr(values, "null_count") else to_arrow(list(values))
        if len(column) != len(self):
            raise InvalidItem(f"expected {len(self)} outcomes, one an item, found {len(column)}")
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
        if known is None:
            known = ~column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        outcomes[~np.asarray(known, bool)] = UNKNOWN
        return Items(self._rows, self._values, self._probs, outcomes)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Items: {len(self)} items, {self.tuples} tuples>"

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
