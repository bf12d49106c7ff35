"""One CombineFn for each sketch. `SummaryFn` describes the elements and keywords that all take.

Runners do not lift combiners on unbounded input, but keep each element until its window expires.
`Summarize` avoids that.
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, TypedDict, Unpack

import apache_beam as beam
from apache_beam.typehints import typehints
from apache_beam.typehints.decorators import IOTypeHints
from apache_beam.typehints.native_type_compatibility import convert_to_beam_type

from ..sketches import (
    AccuracySketch,
    AvgEstimate,
    AvgSketch,
    ChanceSketch,
    CountSketch,
    DistinctSketch,
    Estimate,
    MaxSketch,
    MinSketch,
    QuantilesSketch,
    RepeatRateSketch,
    Summary,
    SumSketch,
    TopSketch,
    TopValue,
    TruthSketch,
    limits,
)
from ..sketches.sketch import Sketch
from ..sketches.table.columns import to_python
from ..sketches.table.table import SummaryTable
from .accumulator import Accumulator, AccumulatorBatcher
from .coders import AccumulatorCoder
from .elements import BadElement, ElementReader


class _Options(TypedDict, total=False):
    """The keywords that every CombineFn takes."""

    classes: Iterable[Any] | None
    labels: bool
    as_sketch: bool


class _SketchFn(beam.CombineFn):
    """Combines elements into a copy of the sketch `empty`, and outputs its estimate.

    The estimate has two routes. `compact` computes it for many keys at once, as JSON (`_fields`,
    and later `_output`). An accumulator that has changed since is estimated alone (`_estimate`).
    """

    _OUTPUT: ClassVar[Any] = Estimate
    """The type of the estimate, for Beam's type hints."""

    def __init__(
        self,
        empty: Sketch,
        classes: Iterable[Any] | None = None,
        labels: bool = False,
        as_sketch: bool = False,
    ) -> None:
        super().__init__()
        self._empty, self._as_sketch = empty, as_sketch
        self._reader, self._batcher = ElementReader(empty, classes, labels), AccumulatorBatcher()

    def create_accumulator(self) -> Any:
        return Accumulator(self._reader)

    def add_input(self, mutable_accumulator: Any, element: Any) -> Any:
        try:
            read = self._reader.read(element)
        except (TypeError, ValueError) as error:
            raise type(error)(str(BadElement(None, element, str(error)))) from None
        self._batcher.add(mutable_accumulator, read)
        return mutable_accumulator

    def merge_accumulators(self, accumulators: Any) -> Any:
        rest = iter(accumulators)
        total = next(rest, None) or self.create_accumulator()
        for other in rest:
            total.merge(other)
        return total

    def compact(self, accumulator: Any) -> Any:
        self._batcher.compact(accumulator, self._results)
        return accumulator

    def extract_output(self, accumulator: Any) -> Any:
        if self._as_sketch:
            return accumulator.flush().copy()
        if accumulator.result:
            return self._output(json.loads(accumulator.result))
        return self._estimate(accumulator.flush())

    def get_accumulator_coder(self) -> Any:
        return AccumulatorCoder(self._reader, f"{type(self._empty).__name__} {self.display_data()}")

    def default_type_hints(self) -> Any:
        output = type(self._empty) if self._as_sketch else self._OUTPUT
        hints = IOTypeHints.empty().with_input_types(typehints.Any)
        return hints.with_output_types(convert_to_beam_type(output))

    def display_data(self) -> dict[str, Any]:
        return {name: str(value) for name, value in self._empty.settings.items()}

    def _results(self, table: SummaryTable) -> Sequence[bytes]:
        """Each row's result as JSON, or empty bytes if it must come from the sketch later."""
        fields = None if self._as_sketch else self._fields(table)
        return [b""] * len(table) if fields is None else [json.dumps(x).encode() for x in fields]

    def _fields(self, table: SummaryTable) -> list[Any] | None:
        """Each row's result as plain data for `_output`; None if it has no such form."""
        return to_python(table.estimate(), len(table))

    def _output(self, fields: Any) -> Any:
        return self._empty.estimate_from(fields)

    def _estimate(self, sketch: Any) -> Any:
        return sketch.estimate()


class CountFn(_SketchFn):
    """COUNT: the expected number of present items, as an `Estimate`.

    It is exact. Its `stddev` is the standard deviation of the count over possible worlds. `options`
    are `classes`, `labels` and `as_sketch`; see `SummaryFn`.

    >>> CountFn().apply([{"car": 1.0}, {"bus": 0.5}])
    Estimate(value=1.5, low=1.5, high=1.5, stddev=0.5)
    """

    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(CountSketch(), **options)


class SumFn(_SketchFn):
    """SUM: the expected sum of the present values, as an `Estimate`.

    It is exact, and undefined if any value is text. Its `stddev` is the standard deviation of the
    sum over possible worlds. `options` are `classes`, `labels` and `as_sketch`; see `SummaryFn`.

    >>> SumFn().apply([{10: 1.0}, {100: 0.5}])
    Estimate(value=60.0, low=60.0, high=60.0, stddev=50.0)
    """

    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(SumSketch(), **options)


class AvgFn(_SketchFn):
    """AVG: the expected average in the worlds that have any item, as an `AvgEstimate`.

    This is not SUM / COUNT. It is exact below a COUNT of 64, and measured to be within 1e-9 from
    there. `p_empty` is the probability that no item is present. `options` are `classes`, `labels`
    and `as_sketch`; see `SummaryFn`.

    >>> AvgFn().apply([{10: 1.0}, {100: 0.5}]).value
    32.5
    """

    _OUTPUT = AvgEstimate

    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(AvgSketch(), **options)


class DistinctFn(_SketchFn):
    """DISTINCT: the expected number of different values, as an `Estimate`.

    It is exact up to 4,096 different values, and beyond that within `epsilon` with probability 1 -
    `delta`.

    Args:
        epsilon: The relative error.
        delta: The probability, over the choice of `seed`, of a larger error.
        seed: Chooses the hash. Only sketches with the same seed merge.
        **options: `classes`, `labels` and `as_sketch`, as for `SummaryFn`.

    >>> DistinctFn().apply([{"car": 0.5}, {"car": 0.5}]).value
    0.75
    """

    def __init__(
        self,
        epsilon: float = limits.EPSILON,
        delta: float = limits.DELTA,
        seed: int = 0,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(DistinctSketch(epsilon, delta, seed), **options)


class RepeatRateFn(_SketchFn):
    """REPEAT-RATE: the expected sum of the squares of the values' counts, as an `Estimate`.

    It is exact up to 4,096 different values, and beyond that within `epsilon` with probability 1 -
    `delta`.

    Args:
        epsilon: The relative error.
        delta: The probability, over the choice of `seed`, of a larger error.
        seed: Chooses the hash. Only sketches with the same seed merge.
        **options: `classes`, `labels` and `as_sketch`, as for `SummaryFn`.

    >>> RepeatRateFn().apply([{"car": 1.0}, {"car": 0.5}]).value
    2.5
    """

    def __init__(
        self,
        epsilon: float = limits.EPSILON,
        delta: float = limits.DELTA,
        seed: int = 0,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(RepeatRateSketch(epsilon, delta, seed), **options)


class QuantilesFn(_SketchFn):
    """Quantiles of the expected counts, as a dict of quantile → `Estimate`.

    Quantile q is the least value whose cumulative expected count reaches q · COUNT. It is exact up
    to 4,096 different values, and beyond that always within `rank_error` · COUNT ranks.

    Args:
        quantiles: The quantiles to give, each from 0 to 1.
        rank_error: The error in rank, as a share of COUNT.
        **options: `classes`, `labels` and `as_sketch`, as for `SummaryFn`.

    >>> QuantilesFn([0.5]).apply([{1: 0.25}, {2: 1.0}, {3: 0.5}])[0.5].value
    2.0
    """

    _OUTPUT = dict[float, Estimate]

    def __init__(
        self,
        quantiles: Iterable[float] = (0.25, 0.5, 0.75),
        rank_error: float = limits.RANK_ERROR,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(QuantilesSketch(rank_error), **options)
        self._quantiles = list(quantiles)
        limits.check_quantiles(self._quantiles)

    def display_data(self) -> dict[str, Any]:
        return super().display_data() | {"quantiles": str(self._quantiles)}

    def _fields(self, table: SummaryTable) -> list[Any] | None:
        """For each row, the value, low and high of each quantile, in one flat list."""
        aggregate: Any
        aggregate, state = next(table.estimate_inputs())
        rows = aggregate.quantiles(state, self._quantiles).T
        return [to_python(row.ravel(), row.size) for row in rows]

    def _output(self, fields: Any) -> Any:
        return {q: Estimate(*fields[3 * n : 3 * n + 3]) for n, q in enumerate(self._quantiles)}

    def _estimate(self, sketch: Any) -> Any:
        return dict(zip(self._quantiles, sketch.estimates(self._quantiles), strict=True))


class TopFn(_SketchFn):
    """The values of greatest expected count, as a list of `TopValue`, largest first.

    The counts are exact up to 4,096 different values, and beyond that always within COUNT / 1,001.

    Args:
        top: How many values to give.
        **options: `classes`, `labels` and `as_sketch`, as for `SummaryFn`.

    >>> (best,) = TopFn(top=1).apply([{"car": 0.25, "bus": 0.5}, {"car": 0.5}])
    >>> best.value, best.count
    ('car', 0.75)
    """

    _OUTPUT = list[TopValue]

    def __init__(self, top: int = limits.TOP, **options: Unpack[_Options]) -> None:
        super().__init__(TopSketch(top), **options)


class MinFn(_SketchFn):
    """MIN: the expected least value in the worlds that have any item, as an `Estimate`.

    The true result always lies between `low` and `high`, which are equal up to 4,096 different
    values. `options` are `classes`, `labels` and `as_sketch`; see `SummaryFn`.

    >>> MinFn().apply([{20: 1.0}, {10: 0.5}]).value
    15.0
    """

    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(MinSketch(), **options)


class MaxFn(_SketchFn):
    """MAX: the expected greatest value in the worlds that have any item, as an `Estimate`.

    The true result always lies between `low` and `high`, which are equal up to 4,096 different
    values. `options` are `classes`, `labels` and `as_sketch`; see `SummaryFn`.

    >>> MaxFn().apply([{20: 1.0}, {30: 0.5}]).value
    25.0
    """

    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(MaxSketch(), **options)


class ChanceFn(_SketchFn):
    """The probability that a count passes a threshold, as a dict of expression → probability.

    It is exact while the count's variance is below 101, and measured to be within 1e-4 from there.

    Args:
        chances: Expressions on the count of all items, "count>=3", or of a value, "count(car)>=3".
        **options: `classes`, `labels` and `as_sketch`, as for `SummaryFn`.

    >>> ChanceFn(["count(car)>=2"]).apply([{"car": 0.5}, {"car": 0.5}])
    {'count(car)>=2': 0.25}
    """

    _OUTPUT = dict[str, float]

    def __init__(self, chances: Iterable[str], **options: Unpack[_Options]) -> None:
        super().__init__(ChanceSketch(chances), **options)


class TruthFn(_SketchFn):
    """How well the probabilities match what really occurred, as the dict of `TruthSketch`.

    The elements must be batches from `Items.with_truth`. The Brier score and the calibration error
    are exact. Each value also gets its corrected count, with a 95% interval for the real count.
    `options` are `classes`, `labels` and `as_sketch`; see `SummaryFn`.

    >>> from probstream.sketches import Items
    >>> items = Items.from_dicts([{"car": 0.5}, {"car": 0.5}]).with_truth(["car", None])
    >>> TruthFn().apply([items])["checked"]
    1
    """

    _OUTPUT = dict[str, Any]

    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(TruthSketch(), **options)

    def _fields(self, table: SummaryTable) -> list[Any] | None:
        return None


class AccuracyFn(_SketchFn):
    """Accuracy, precision and recall as the probabilities imply them; see `AccuracySketch`.

    They are exact for the probabilities, and only as true as those are. Batches from
    `Items.with_truth` also give `observed_accuracy`. `options` are `classes`, `labels` and
    `as_sketch`; see `SummaryFn`.

    >>> AccuracyFn().apply([{"car": 0.75, "bus": 0.25}, {"car": 0.25}])["accuracy"]
    0.75
    """

    _OUTPUT = dict[str, Any]

    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(AccuracySketch(), **options)

    def _fields(self, table: SummaryTable) -> list[Any] | None:
        return None


class SummaryFn(_SketchFn):
    """Many aggregates in one pass, as a dict of result fields.

    Each aggregate has the guarantee of its own CombineFn. An element is a dict of value →
    probability, a row or matrix of probabilities, labels with scores, a `PredictionResult`, an
    `Items` batch, or a sketch of the same kind and settings.

    Args:
        classes: The values that the positions in a row of probabilities stand for; by default
            0, 1, ...
        labels: Read every value as text, except in an `Items` batch.
        as_sketch: Output the sketch in place of its estimate, for a later step to merge.
        **settings: Those of `Summary`, such as `aggregates` and `epsilon`.

    >>> fields = SummaryFn(classes=[10, 100]).apply([[1.0, 0.0], [0.0, 0.5]])
    >>> fields["count"], fields["sum"], fields["avg"]
    (1.5, 60.0, 32.5)
    """

    _OUTPUT = dict[str, Any]

    def __init__(self, **settings: Any) -> None:
        options = {name: settings.pop(name) for name in _Options.__optional_keys__ & set(settings)}
        super().__init__(Summary(**settings), **options)
