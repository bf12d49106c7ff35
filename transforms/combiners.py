"""One CombineFn for each sketch.

Runners do not lift combiners on unbounded input, but keep each element until its window expires;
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


class _ElementOptions(TypedDict, total=False):
    classes: Iterable[Any] | None
    labels: bool
    as_sketch: bool


class _SketchFn(beam.CombineFn):
    """`classes` names the positions of a row of probabilities. With `labels`, every value is text,
    except in `Items`. With `as_sketch`, the output is the sketch, which a later step can take."""

    _OUTPUT: ClassVar[Any] = Estimate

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
        return (
            IOTypeHints.empty()
            .with_input_types(typehints.Any)
            .with_output_types(convert_to_beam_type(output))
        )

    def display_data(self) -> dict[str, Any]:
        return {name: str(value) for name, value in self._empty.settings.items()}

    def _results(self, table: SummaryTable) -> Sequence[bytes]:
        fields = None if self._as_sketch else self._fields(table)
        return [b""] * len(table) if fields is None else [json.dumps(x).encode() for x in fields]

    def _fields(self, table: SummaryTable) -> list[Any] | None:
        """For each row, the plain data that `_output` needs; None if only its sketch will do."""
        return to_python(table.estimate(), len(table))

    def _output(self, fields: Any) -> Any:
        return self._empty._estimate_from(fields)

    def _estimate(self, sketch: Any) -> Any:
        return sketch.estimate()


class CountFn(_SketchFn):
    """COUNT, as an `Estimate` with its `stddev` over possible worlds."""

    def __init__(self, **options: Unpack[_ElementOptions]) -> None:
        super().__init__(CountSketch(), **options)


class SumFn(_SketchFn):
    """SUM, as an `Estimate` with its `stddev` over possible worlds."""

    def __init__(self, **options: Unpack[_ElementOptions]) -> None:
        super().__init__(SumSketch(), **options)


class AvgFn(_SketchFn):
    """AVG, as an `AvgEstimate`, which also has `p_empty`."""

    _OUTPUT = AvgEstimate

    def __init__(self, **options: Unpack[_ElementOptions]) -> None:
        super().__init__(AvgSketch(), **options)


class DistinctFn(_SketchFn):
    """DISTINCT, as an `Estimate`."""

    def __init__(
        self,
        epsilon: float = limits.EPSILON,
        delta: float = limits.DELTA,
        seed: int = 0,
        **options: Unpack[_ElementOptions],
    ) -> None:
        super().__init__(DistinctSketch(epsilon, delta, seed), **options)


class RepeatRateFn(_SketchFn):
    """REPEAT-RATE, as an `Estimate`."""

    def __init__(
        self,
        epsilon: float = limits.EPSILON,
        delta: float = limits.DELTA,
        seed: int = 0,
        **options: Unpack[_ElementOptions],
    ) -> None:
        super().__init__(RepeatRateSketch(epsilon, delta, seed), **options)


class QuantilesFn(_SketchFn):
    """A dict of quantile → `Estimate`; by default the quartiles."""

    _OUTPUT = dict[float, Estimate]

    def __init__(
        self,
        quantiles: Iterable[float] = (0.25, 0.5, 0.75),
        rank_error: float = limits.RANK_ERROR,
        **options: Unpack[_ElementOptions],
    ) -> None:
        super().__init__(QuantilesSketch(rank_error), **options)
        self._quantiles = list(quantiles)
        limits.check_quantiles(self._quantiles)

    def display_data(self) -> dict[str, Any]:
        return super().display_data() | {"quantiles": str(self._quantiles)}

    def _fields(self, table: SummaryTable) -> list[Any] | None:
        aggregate: Any
        aggregate, state = next(table.parts())
        return [
            to_python(row.ravel(), row.size)
            for row in aggregate.quantiles(state, self._quantiles).T
        ]

    def _output(self, fields: Any) -> Any:
        return {q: Estimate(*fields[3 * n : 3 * n + 3]) for n, q in enumerate(self._quantiles)}

    def _estimate(self, sketch: Any) -> Any:
        return dict(zip(self._quantiles, sketch.estimates(self._quantiles), strict=True))


class TopFn(_SketchFn):
    """A list of `TopValue`, largest first."""

    _OUTPUT = list[TopValue]

    def __init__(self, top: int = limits.TOP, **options: Unpack[_ElementOptions]) -> None:
        super().__init__(TopSketch(top), **options)


class MinFn(_SketchFn):
    """MIN, as an `Estimate`."""

    def __init__(self, **options: Unpack[_ElementOptions]) -> None:
        super().__init__(MinSketch(), **options)


class MaxFn(_SketchFn):
    """MAX, as an `Estimate`."""

    def __init__(self, **options: Unpack[_ElementOptions]) -> None:
        super().__init__(MaxSketch(), **options)


class ChanceFn(_SketchFn):
    """A dict of expression → probability."""

    _OUTPUT = dict[str, float]

    def __init__(self, chances: Iterable[str], **options: Unpack[_ElementOptions]) -> None:
        super().__init__(ChanceSketch(chances), **options)


class TruthFn(_SketchFn):
    """The dict of `TruthSketch`, from batches that `Items.with_truth` gave."""

    _OUTPUT = dict[str, Any]

    def __init__(self, **options: Unpack[_ElementOptions]) -> None:
        super().__init__(TruthSketch(), **options)

    def _fields(self, table: SummaryTable) -> list[Any] | None:
        return None


class SummaryFn(_SketchFn):
    """All aggregates in one pass, as a dict of result fields. `settings` are `Summary`'s."""

    _OUTPUT = dict[str, Any]

    def __init__(self, **settings: Any) -> None:
        options = {
            name: settings.pop(name) for name in _ElementOptions.__optional_keys__ & set(settings)
        }
        super().__init__(Summary(**settings), **options)
