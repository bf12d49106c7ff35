"""The exact table of a stream's values, from which every sketch of values is fed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.arrays import NO_FLOATS, Floats, group_positions
from ..kernels.wire import Reader, Writer
from .values import NO_VALUES, Values


@dataclass(frozen=True, slots=True)
class Frequencies:
    """Each different value of positive probability, once, in no promised order.

    `weights` are expected counts. `hazards` are Σ -log(1 - p), so that a value never occurs with
    probability exp(-hazard). `variance` is Σ p(1 - p) over all tuples. All three merge by adding.
    """

    values: Values
    weights: Floats
    hazards: Floats
    variance: float
    has_text: bool

    def __len__(self) -> int:
        return len(self.weights)

    @staticmethod
    def merged(tables: Sequence[Frequencies]) -> Frequencies:
        tables = [table for table in tables if len(table) or table.has_text]
        if len(tables) <= 1:
            return tables[0] if tables else NO_FREQUENCIES
        values = Values.concat([table.values for table in tables])
        positions, (weights, hazards) = group_positions(
            values.keys,
            np.concatenate([table.weights for table in tables]),
            np.concatenate([table.hazards for table in tables]),
            in_runs=values.names is None and len(tables) <= 16,
        )
        variance = sum(table.variance for table in tables)
        has_text = any(table.has_text for table in tables)
        return Frequencies(values.take(positions), weights, hazards, variance, has_text)

    def write(self, out: Writer) -> None:
        self.values.write(out)
        out.fields("d?", self.variance, self.has_text)
        out.array(self.weights)
        # The hazard of a value seen once follows from its weight.
        repeated = self.hazards != hazards_of(self.weights)
        out.mask(repeated)
        out.array(self.hazards[repeated])

    @staticmethod
    def read(source: Reader) -> Frequencies:
        values = Values.read(source)
        variance, has_text = source.fields("d?")
        weights = source.weights(len(values))
        hazards = hazards_of(weights)
        repeated = source.mask(len(values))
        hazards[repeated] = source.array(int(np.count_nonzero(repeated)))
        source.require(0 <= variance < 1e30 and hazards.min(initial=1) > 0, "positive weights")
        if values.names is not None:
            source.require(has_text or not np.isnan(values.numbers).any(), "no labels")
        return Frequencies(values, weights, hazards, variance, has_text)


def hazards_of(probs: Floats) -> Floats:
    hazards = np.negative(probs)
    np.maximum(hazards, -1, out=hazards)
    with np.errstate(divide="ignore"):  # A certain value has an infinite hazard.
        np.log1p(hazards, out=hazards)
    return np.negative(hazards, out=hazards)


NO_FREQUENCIES = Frequencies(NO_VALUES, NO_FLOATS, NO_FLOATS, 0.0, False)
