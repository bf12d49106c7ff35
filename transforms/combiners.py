"""One CombineFn for each sketch.

An element is a dict of value → probability, or an `Items` batch. With `labels=True`, every value
of a dict is text. Runners do not lift combiners on unbounded input, but keep each element until
its window expires; `Summarize` avoids that.
"""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam

from ..sketches import (
    AvgSketch,
    ChanceSketch,
    CountSketch,
    DistinctSketch,
    MaxSketch,
    MinSketch,
    QuantilesSketch,
    RepeatRateSketch,
    Summary,
    SumSketch,
    TopSketch,
    TruthSketch,
    limits,
)
from ..sketches.sketch import Sketch
from .accumulator import Accumulator
from .coders import AccumulatorCoder


class _SketchFn(beam.CombineFn):
    def __init__(self, empty: Sketch, labels: bool = False) -> None:
        super().__init__()
        self._empty, self._labels = empty, labels

    def create_accumulator(self) -> Any:
        return Accumulator(self._empty.copy(), self._labels)

    def add_input(self, mutable_accumulator: Any, element: Any) -> Any:
        mutable_accumulator.add(element)
        return mutable_accumulator

    def merge_accumulators(self, accumulators: Any) -> Any:
        rest = iter(accumulators)
        total = next(rest, None) or self.create_accumulator()
        for other in rest:
            total.merge(other)
        return total

    def compact(self, accumulator: Any) -> Any:
        accumulator.settle()
        return accumulator

    def extract_output(self, accumulator: Any) -> Any:
        return accumulator.settle().estimate()

    def get_accumulator_coder(self) -> Any:
        return AccumulatorCoder(type(self._empty), self._labels)

    def display_data(self) -> dict[str, Any]:
        return {name: str(value) for name, value in self._empty.settings.items()}


class CountFn(_SketchFn):
    """COUNT, as an `Estimate` with its `stddev` over possible worlds."""

    def __init__(self) -> None:
        super().__init__(CountSketch())


class SumFn(_SketchFn):
    """SUM, as an `Estimate` with its `stddev` over possible worlds."""

    def __init__(self) -> None:
        super().__init__(SumSketch())


class AvgFn(_SketchFn):
    """AVG, as an `AvgEstimate`, which also has `p_empty`."""

    def __init__(self) -> None:
        super().__init__(AvgSketch())


class DistinctFn(_SketchFn):
    """DISTINCT, as an `Estimate`."""

    def __init__(
        self,
        epsilon: float = limits.EPSILON,
        delta: float = limits.DELTA,
        seed: int = 0,
        *,
        labels: bool = False,
    ) -> None:
        super().__init__(DistinctSketch(epsilon, delta, seed), labels)


class RepeatRateFn(_SketchFn):
    """REPEAT-RATE, as an `Estimate`."""

    def __init__(
        self,
        epsilon: float = limits.EPSILON,
        delta: float = limits.DELTA,
        seed: int = 0,
        *,
        labels: bool = False,
    ) -> None:
        super().__init__(RepeatRateSketch(epsilon, delta, seed), labels)


class QuantilesFn(_SketchFn):
    """A dict of quantile → `Estimate`; by default the quartiles."""

    def __init__(
        self, quantiles: Iterable[float] = (0.25, 0.5, 0.75), rank_error: float = limits.RANK_ERROR
    ) -> None:
        super().__init__(QuantilesSketch(rank_error))
        self._quantiles = list(quantiles)
        limits.check_quantiles(self._quantiles)

    def extract_output(self, accumulator: Any) -> Any:
        estimates = accumulator.settle().estimates(self._quantiles)
        return dict(zip(self._quantiles, estimates, strict=True))

    def display_data(self) -> dict[str, Any]:
        return super().display_data() | {"quantiles": str(self._quantiles)}


class TopFn(_SketchFn):
    """A list of `TopValue`, largest first."""

    def __init__(self, top: int = limits.TOP, *, labels: bool = False) -> None:
        super().__init__(TopSketch(top), labels)


class MinFn(_SketchFn):
    """MIN, as an `Estimate`."""

    def __init__(self) -> None:
        super().__init__(MinSketch())


class MaxFn(_SketchFn):
    """MAX, as an `Estimate`."""

    def __init__(self) -> None:
        super().__init__(MaxSketch())


class ChanceFn(_SketchFn):
    """A dict of expression → probability."""

    def __init__(self, chances: Iterable[str], *, labels: bool = False) -> None:
        super().__init__(ChanceSketch(chances), labels)


class TruthFn(_SketchFn):
    """The dict of `TruthSketch`, from batches that `Items.with_truth` gave."""

    def __init__(self) -> None:
        super().__init__(TruthSketch())


class SummaryFn(_SketchFn):
    """All aggregates in one pass, as a dict of result fields. `settings` are `Summary`'s."""

    def __init__(self, *, labels: bool = False, **settings: Any) -> None:
        super().__init__(Summary(**settings), labels)
