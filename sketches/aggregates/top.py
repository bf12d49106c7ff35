"""The top values: those of greatest expected count, by a weighted Misra-Gries summary.

Guarantee: exact up to 4,096 different values. Past that, each count is within COUNT / (k + 1) for k
counters, always, and every value whose count exceeds that is kept. A value's standard deviation and
its probability of occurring are never too high. Since p(1 - p) ≤ p, the variance falls short by at
most the count's own error.

Invariant: counter ≤ seen ≤ true count ≤ counter + error, and error ≤ COUNT / (k + 1), where `seen`
is the weight that arrived while the value had a counter. It survives any order of merges.

Source: Misra and Gries's algorithm, merged as in Agarwal et al., "Mergeable summaries" (PODS 2012).
The paper has no such aggregate.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..items.canonical import ids_for_text, to_text
from ..items.values import NO_VALUES, DictionaryEncoded, Value, Values
from ..kernels.arrays import Floats, dot
from ..kernels.grouping import group_positions
from ..kernels.rows import RaggedRows
from ..kernels.wire import ByteReader, ByteWriter
from ..limits import TOP, counters_for
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Approximation, EstimateInput, Frequencies
from ..table.block import Block
from ..table.columns import Columns, ListColumn
from ..table.settings import Settings


class MisraGries(Approximation):
    """A bounded number of counters for the heaviest values.

    Attributes:
        values: The values that have a counter.
        columns: For each of those, its counter, and the weight, hazard and variance seen of it.
        error: The sum of all that purges took from every counter.
        total: COUNT; infinite if it is unknown, because bytes of version 1 did not hold it.
    """

    def __init__(self, top: int) -> None:
        self._size = counters_for(top)
        self.values, self.columns = NO_VALUES, tuple(np.zeros((4, 0)))
        self.error = self.total = 0.0

    @property
    def seen(self) -> Floats:
        """The least that each kept value's expected count can be."""
        return self.columns[1]

    @property
    def highs(self) -> Floats:
        """The most that each kept value's expected count can be."""
        return np.maximum(self.seen, self.columns[0] + self.error)

    def sum_of_squares(self) -> tuple[float, float]:
        """Certain bounds on the sum of every value's squared count."""
        seen, highs = self.seen, self.highs
        # The weight that was not seen belongs to values whose counts are at most `error`.
        return dot(seen, seen), dot(highs, highs) + self.error * max(0, self.total - seen.sum())

    def absorb(self, exact: Frequencies) -> Self:
        columns, total = (exact.weights, *exact[1:]), float(exact.weights.sum())
        unpurged = self._with(values=exact.values, columns=columns, error=0.0, total=total)
        return self.merge(unpurged.purged())

    def merge(self, other: Self) -> Self:
        values = Values.concat([self.values, other.values])
        both = map(np.concatenate, zip(self.columns, other.columns, strict=True))
        positions, columns = group_positions(values.keys, *both)
        sums = {"error": self.error + other.error, "total": self.total + other.total}
        return self._with(values=values.take(positions), columns=columns, **sums).purged()

    def write(self, out: ByteWriter) -> None:
        self.values.write(out)
        counters, seen, hazards, variances = self.columns
        for column in (counters, seen, np.array([self.error]), hazards, variances):
            out.array(column)
        out.fields("d", self.total)

    def read(self, source: ByteReader) -> Self:
        values = Values.read(source)
        count = len(values)
        counters, seen, (error,) = source.weights(count), source.weights(count), source.weights(1)
        hazards, variances, total = np.zeros(count), np.zeros(count), math.inf
        if source.version > 1:
            hazards, variances = source.array(count), source.weights(count)
            (total,) = source.fields("d")
        columns = counters, seen, hazards, variances
        return self._with(values=values, columns=columns, error=float(error), total=total)

    def purged(self) -> Self:
        """The summary cut to size: every counter is lowered by the largest that does not fit."""
        counters = self.columns[0]
        excess = len(counters) - self._size
        if excess <= 0:
            return self
        # Sorting beats `partition`, which is slow where many counters tie.
        decrement = float(np.sort(counters)[excess - 1])
        larger, tied = (counters > decrement).nonzero()[0], (counters == decrement).nonzero()[0]
        kept = np.concatenate((larger, tied))[: self._size]
        columns = counters[kept] - decrement, *(column[kept] for column in self.columns[1:])
        error = self.error + decrement
        return self._with(values=self.values.take(kept), columns=columns, error=error)


class Top(Aggregate):
    """The top values, from the shared frequencies or a `MisraGries`."""

    name = "top"

    def approximations(self) -> dict[str, Approximation]:
        return {"top": MisraGries(self.settings.top)}

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        block = _counts(data)
        if data.true_values is not None:
            block = block.with_values_of(data.true_values.mask_rows(data.exact))
        if block.rows.widest > shown.top:
            # Keep all that tie with the last, so that the order of merges cannot choose among them.
            block = block.entries(*block.rows.largest(block.columns[0], shown.top))
        rows, first = block.rows.first(shown.top)
        block = block.entries(rows, block.descending(block.columns[0])[first])
        seen, hazards, variances, highs = block.columns
        stddevs, p_seen = np.sqrt(variances), -np.expm1(-hazards)
        # Version 1 held no variance by value, and no hazard in an approximate row.
        if (old := data.from_version_1).any():
            stddevs[rows.repeat(old)] = np.nan
            p_seen[rows.repeat(old & ~data.exact)] = np.nan
        fields: Columns = {"value": block.value_column, "count": seen, "low": seen, "high": highs}
        return {"top": ListColumn(rows, fields | {"stddev": stddevs, "p_seen": p_seen})}

    def count_of(self, data: EstimateInput, value: Value) -> Estimate:
        """The expected count of one value, in a table of one row."""
        block = _counts(data)
        found = block.value_column.among(ids_for_text(to_text(value) or ""))
        seen, _, variance, high = (float(column[found].sum()) for column in block.columns)
        if data.approximate and not found.any():
            high = data.approximate[0]["top"].error
        return Estimate(seen, seen, high, None if data.from_version_1[0] else math.sqrt(variance))


def _counts(data: EstimateInput) -> Block:
    """Each row's known values, with the columns of `Frequencies` and each count's high bound."""

    def as_row(top: MisraGries) -> Block:
        rows = RaggedRows(np.array([0, len(top.values)]))
        return Block(rows, (*top.columns[1:], top.highs), DictionaryEncoded.of(top.values))

    exact, approximate = data.frequencies, data.approximate.items()
    block = Block(exact.rows, (*exact.columns, exact.columns[0]), exact.values)
    return block.scatter((np.array([row]), as_row(named["top"])) for row, named in approximate)


@dataclass(frozen=True, slots=True)
class TopValue:
    """One of the top values, with its expected count.

    Attributes:
        value: The number or label.
        count: The weight that the sketch saw of it. This equals `low`.
        low: The least that its expected count can be.
        high: The most that its expected count can be.
        stddev: The standard deviation of its count over possible worlds.
        p_seen: The probability that it occurs at all.
        share: Its `count` over the number of items.

    Comparisons ignore the last three.

    >>> TopValue("car", 2.0, 2.0, 2.0, stddev=1.0) == TopValue("car", 2.0, 2.0, 2.0)
    True
    """

    value: Value
    count: float
    low: float
    high: float
    stddev: float | None = field(default=None, compare=False)
    p_seen: float | None = field(default=None, compare=False)
    share: float | None = field(default=None, compare=False, repr=False)


class TopSketch(Sketch, tag=b"t"):
    """The values of greatest expected count, with certain bounds on those counts.

    It is exact up to 4,096 different values. Past that each count is within 1 / 1,001 of the total,
    and `estimate` can list every value above that share.

    Args:
        top: How many values to report. The sketch keeps ten counters for each, and at least 1,000.

    >>> from probstream.sketches import Items
    >>> sketch = TopSketch(top=1)
    >>> sketch.update(Items.from_dicts([{"car": 0.5, "bus": 0.25}] * 4))
    >>> sketch.estimate()
    [TopValue(value='car', count=2.0, low=2.0, high=2.0, stddev=1.0, p_seen=0.9375)]
    >>> sketch.count_of("bus").value
    1.0
    """

    _AGGREGATE, _SETTINGS = Top, ("top",)

    def __init__(self, top: int = TOP) -> None:
        super().__init__(top=top)

    def estimate(self, top: int | None = None) -> list[TopValue]:
        """The `top` values, largest first. Ties come in order of value, numbers before labels."""
        return self.estimate_from(self._fields(top=top))

    def estimate_from(self, fields: dict[str, Any]) -> list[TopValue]:
        return [TopValue(**entry) for entry in fields["top"]]

    def count_of(self, value: Value) -> Estimate:
        """The expected count of any value, with certain bounds and its `stddev`."""
        top, data = self._estimate_input()
        return top.count_of(data, value)
