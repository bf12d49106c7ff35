"""The values of greatest expected count, by weighted Misra-Gries.

With more values than counters, every counter is lowered by the largest one that does not fit, and
`error` adds up what was taken. Invariant: counter ≤ seen ≤ true count ≤ counter + error, where
`seen` is the weight met while the value had a counter, and error ≤ COUNT / (counters + 1). It
survives any order of merges (Agarwal et al., "Mergeable summaries", PODS 2012).

A value's hazard and variance are those of the weight seen. Since p(1 - p) ≤ p, the variance is
short by at most the count's own error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..items.spelling import ids_spelt, spell
from ..items.values import NO_VALUES, Coded, Value, Values
from ..kernels.arrays import Floats, dot
from ..kernels.grouping import group_positions
from ..kernels.rows import Rows
from ..kernels.wire import Reader, Writer
from ..limits import TOP, counters_for
from ..sketch import Estimate, Sketch
from ..table.aggregate import Aggregate, Approximation, EstimateInput, Frequencies
from ..table.block import Block
from ..table.columns import Columns, Lists
from ..table.settings import Settings


class MisraGries(Approximation):
    """`columns` are counters, and the weights, hazards and variances seen. `total` is COUNT, or
    infinite where bytes of version 1 did not hold it."""

    def __init__(self, top: int) -> None:
        self._size = counters_for(top)
        self.values, self.columns = NO_VALUES, tuple(np.zeros((4, 0)))
        self.error = self.total = 0.0

    @property
    def highs(self) -> Floats:
        return np.maximum(self.columns[1], self.columns[0] + self.error)

    def squares(self) -> tuple[float, float]:
        """Certain bounds on the sum of every value's squared count."""
        seen, highs = self.columns[1], self.highs
        return dot(seen, seen), dot(highs, highs) + self.error * max(0, self.total - seen.sum())

    def absorb(self, table: Frequencies) -> Self:
        columns, total = (table.weights, *table[1:]), float(table.weights.sum())
        exact = self._with(values=table.values, columns=columns, error=0.0, total=total)
        return self.merge(exact.purged())

    def merge(self, other: Self) -> Self:
        values = Values.concat([self.values, other.values])
        both = map(np.concatenate, zip(self.columns, other.columns, strict=True))
        positions, columns = group_positions(values.keys, *both)
        sums = {"error": self.error + other.error, "total": self.total + other.total}
        return self._with(values=values.take(positions), columns=columns, **sums).purged()

    def write(self, out: Writer) -> None:
        self.values.write(out)
        counters, seen, hazards, variances = self.columns
        for column in (counters, seen, np.array([self.error]), hazards, variances):
            out.array(column)
        out.fields("d", self.total)

    def read(self, source: Reader) -> Self:
        values = Values.read(source)
        count = len(values)
        counters, seen, (error,) = source.weights(count), source.weights(count), source.weights(1)
        hazards, variances, total = np.zeros(count), np.zeros(count), math.inf
        if source.version > 1:
            hazards, variances, (total,) = (
                source.array(count),
                source.weights(count),
                source.fields("d"),
            )
        columns = counters, seen, hazards, variances
        return self._with(values=values, columns=columns, error=float(error), total=total)

    def purged(self) -> Self:
        counters = self.columns[0]
        spare = len(counters) - self._size
        if spare <= 0:
            return self
        # Sorting beats `partition`, which is slow where many counters tie.
        taken = float(np.sort(counters)[spare - 1])
        larger, tied = (counters > taken).nonzero()[0], (counters == taken).nonzero()[0]
        kept = np.concatenate((larger, tied))[: self._size]
        columns = counters[kept] - taken, *(column[kept] for column in self.columns[1:])
        return self._with(values=self.values.take(kept), columns=columns, error=self.error + taken)


class Top(Aggregate):
    name = "top"

    def approximations(self) -> dict[str, Approximation]:
        return {"top": MisraGries(self.settings.top)}

    def estimate(self, held: EstimateInput, asked: Settings) -> Columns:
        """Largest first; ties in order of value, numbers before labels."""
        block = _known(held)
        if block.rows.widest > asked.top:
            # All that tie with the last, so that the order of merges does not choose among them.
            block = block.entries(*block.rows.largest(block.columns[0], asked.top))
        rows, first = block.rows.first(asked.top)
        block = block.entries(rows, block.descending(block.columns[0])[first])
        seen, hazards, variances, highs = block.columns
        stddevs, p_seen = np.sqrt(variances), -np.expm1(-hazards)
        if (old := held.from_version_1).any():
            stddevs[rows.repeat(old)] = np.nan
            p_seen[rows.repeat(old & np.isin(np.arange(len(old)), list(held.approximate)))] = np.nan
        fields: Columns = {"value": block.value_column, "count": seen, "low": seen, "high": highs}
        return {"top": Lists(rows, fields | {"stddev": stddevs, "p_seen": p_seen})}

    def count_of(self, held: EstimateInput, value: Value) -> Estimate:
        block = _known(held)
        found = block.value_column.among(ids_spelt(spell(value) or ""))
        seen, _, variance, high = (float(column[found].sum()) for column in block.columns)
        if held.approximate and not found.any():
            high = held.approximate[0]["top"].error
        return Estimate(seen, seen, high, None if held.from_version_1[0] else math.sqrt(variance))


def _known(held: EstimateInput) -> Block:
    """The frequencies of every row, with one more column for the most that each count can be."""

    def row_of(counters: MisraGries) -> Block:
        rows = Rows(np.array([0, len(counters.values)]))
        return Block(rows, (*counters.columns[1:], counters.highs), Coded.of(counters.values))

    exact = held.frequencies
    block = Block(exact.rows, (*exact.columns, exact.columns[0]), exact.values)
    return block.scatter(
        (np.array([row]), row_of(one["top"])) for row, one in held.approximate.items()
    )


@dataclass(frozen=True, slots=True)
class TopValue:
    """A value's expected count, which is certain to lie between `low` and `high`.

    `stddev` is that count's spread over possible worlds, and `p_seen` the probability that the
    value occurs at all. Neither takes part in comparisons.
    """

    value: Value
    count: float
    low: float
    high: float
    stddev: float | None = field(default=None, compare=False)
    p_seen: float | None = field(default=None, compare=False)


class TopSketch(Sketch, tag=b"t"):
    """The `top` likeliest values. It keeps 1,000 counters, or ten for each value asked for.

    >>> from probstream.sketches import Items
    >>> sketch = TopSketch(top=1)
    >>> sketch.update(Items.from_dicts([{"car": 0.5, "bus": 0.25}] * 4))
    >>> sketch.estimate()
    [TopValue(value='car', count=2.0, low=2.0, high=2.0, stddev=1.0, p_seen=0.9375)]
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
        top, held = self._estimate_input()
        return top.count_of(held, value)
