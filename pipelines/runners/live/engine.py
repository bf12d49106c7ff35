"""A live reader as a source on one machine: a root step of Beam's bundle-based DirectRunner.

That engine streams without any download, but cannot run a splittable DoFn. It can run a root step
that reschedules itself, which is how it reads Pub/Sub. It calls such a step only when all others
are idle, so a slow pipeline slows the reader and nothing queues up.

This is the only module that touches that engine's internals, which are the reason for the upper
bound on Beam's version.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, Protocol

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner, SwitchingDirectRunner
from apache_beam.runners.direct.evaluation_context import DirectUnmergedState
from apache_beam.runners.direct.transform_evaluator import (
    TransformEvaluatorRegistry,
    _TransformEvaluator,
)
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, IntervalWindow
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP, Timestamp

from ...errors import ProbstreamError

_SWEEP_EVERY = 1.0
"""The seconds between calls of `EngineState.sweep`."""


class Pollable(Protocol):
    """What `LocalSource` needs of a reader. The watermark is in microseconds."""

    @property
    def watermark(self) -> int: ...

    @property
    def finished(self) -> bool: ...

    def poll(self) -> Sequence[Any]: ...


def is_local(pipeline: beam.Pipeline) -> bool:
    """Whether the pipeline is set to run on DirectRunner, where `LocalSource` works."""
    return isinstance(pipeline.runner, SwitchingDirectRunner | BundleBasedDirectRunner)


class KeyedStateEntry(NamedTuple):
    """The state and timers of one step for one key and window, in that step's own encoding.

    `window` is None for the global window. `cells` has the values under each name of a state spec.
    A timer is (name, time domain, tag, microseconds). Checkpoints store the names of these fields.
    """

    step: str
    key: bytes
    window: tuple[int, int] | None
    cells: dict[str, list[bytes]]
    timers: list[tuple[str, str, str, int]]


class EngineState:
    """Access to the state and timers of every stateful DoFn in the running engine.

    While no element is in flight, these are the pipeline's whole state, and so make a checkpoint.
    """

    def __init__(self, context: Any) -> None:
        self._steps = {
            step.full_label: keys for step, keys in context._transform_keyed_states.items()
        }

    def entries(self) -> Iterator[KeyedStateEntry]:
        """Yield an entry for each step, key and window that has any state or timer."""
        for step, keys in self._steps.items():
            for key, kept in keys.items():
                for window in dict.fromkeys([*kept.state, *kept.timers]):
                    state, timers = kept.state.get(window, {}), kept.timers.get(window, {})
                    cells = {name: values for name, values in state.items() if values}
                    timers = [(*timer, at.micros) for timer, at in timers.items()]
                    if cells or timers:
                        yield KeyedStateEntry(step, key, _bounds(window), cells, timers)

    def restore(self, entries: Iterable[KeyedStateEntry]) -> None:
        """Put a checkpoint's entries into the engine."""
        for step, key, bounds, cells, timers in entries:
            if step not in self._steps:
                raise ProbstreamError(f"the checkpoint holds state of {step}, which this job lacks")
            kept, window = self._steps[step].setdefault(key, DirectUnmergedState()), _window(bounds)
            kept.state[window].update(cells)
            for name, domain, tag, micros in timers:
                kept.set_timer(window, name, domain, Timestamp(micros=micros), tag)

    def clear(self) -> None:
        for keys in self._steps.values():
            keys.clear()

    def sweep(self) -> None:
        """Forget keys without state. The engine keeps them all, and scans them on each step."""
        for keys in self._steps.values():
            for key in [key for key, keyed in keys.items() if _is_empty(keyed)]:
                del keys[key]


def _bounds(window: Any) -> tuple[int, int] | None:
    return None if window == GlobalWindow() else (window.start.micros, window.end.micros)


def _window(bounds: tuple[int, int] | None) -> Any:
    if bounds is None:
        return GlobalWindow()
    return IntervalWindow(Timestamp(micros=bounds[0]), Timestamp(micros=bounds[1]))


def _is_empty(keyed: Any) -> bool:
    cells = (cell for window in keyed.state.values() for cell in window.values())
    return not (keyed.global_state or any(keyed.timers.values()) or any(c != [] for c in cells))


class LocalSource(beam.PTransform):
    """An unbounded PCollection of what `reader` gives. It sets the runner of its pipeline.

    `on_quiescent` is called before each poll and before the end. By then all that was read is in
    state, and every pane that the watermark calls for has reached its sink.
    """

    def __init__(
        self, reader: Pollable, on_quiescent: Callable[[EngineState], None] | None = None
    ) -> None:
        super().__init__()
        self._reader, self._on_quiescent = reader, on_quiescent
        self._emitted_watermark = MIN_TIMESTAMP
        self._failure: Exception | None = None
        self._swept_at = time.monotonic()

    def expand(self, input_or_inputs: Any) -> PCollection:
        pipeline = input_or_inputs.pipeline
        # Left to itself, DirectRunner would download Prism, which gets live sessions wrong.
        pipeline.runner = BundleBasedDirectRunner()
        pipeline.options.view_as(StandardOptions).streaming = True
        return PCollection(pipeline, is_bounded=False)

    def __getstate__(self) -> NoReturn:
        # Beam runs a pickled copy of a pipeline if it can make one, and otherwise the original.
        raise TypeError("this source holds an open reader, so it runs only in its own process")

    def get_windowing(self, inputs: Any) -> beam.Windowing:
        return beam.Windowing(GlobalWindows())

    def step(self, context: Any) -> tuple[Sequence[Any], Timestamp]:
        """The next elements and watermark. Only one changes in a step, so the two never race."""
        if self._failure is not None:
            raise self._failure  # The engine retries, but the reader may have lost a batch.
        if time.monotonic() >= self._swept_at + _SWEEP_EVERY:
            EngineState(context).sweep()
            self._swept_at = time.monotonic()
        if self._reader.watermark > self._emitted_watermark.micros:
            self._emitted_watermark = Timestamp(micros=self._reader.watermark)
            return [], self._emitted_watermark
        if self._on_quiescent is not None:
            self._on_quiescent(EngineState(context))
        if self._reader.finished:
            return [], MAX_TIMESTAMP
        try:
            return self._reader.poll(), self._emitted_watermark
        except Exception as error:
            self._failure = error
            raise


class LocalSink(beam.PTransform):
    """Passes each bundle to `write`. Unlike a DoFn it is not pickled, so it may hold open files."""

    def __init__(self, write: Callable[[list[Any]], None]) -> None:
        super().__init__()
        self.write = write

    def expand(self, input_or_inputs: Any) -> PCollection:
        return PCollection.from_(input_or_inputs)


class _BundleEvaluator(_TransformEvaluator):
    """An evaluator, the engine's form of a step, that does all its work in `finish_bundle`."""

    def process_element(self, element: Any) -> None:
        """Do nothing for a single element."""


class _SourceEvaluator(_BundleEvaluator):
    """Runs one step of a `LocalSource`, and leaves an unprocessed bundle to be called again."""

    def finish_bundle(self) -> TransformResult:
        context = self._evaluation_context
        source: Any = self._applied_ptransform.transform
        elements, watermark = source.step(context)
        (output,) = self._outputs
        bundle = context.create_bundle(output)
        for element in elements:
            bundle.output(GlobalWindows.windowed_value(element, timestamp=watermark))
        reschedule = context.create_bundle(PBegin(output.pipeline))
        # The engine would never forget an empty bundle. This element holds no watermark back.
        reschedule.add(GlobalWindows.windowed_value_at_end_of_window(None))
        outputs = [bundle] if elements else []
        unprocessed = [reschedule] if watermark < MAX_TIMESTAMP else []
        return TransformResult(self, outputs, unprocessed, None, {None: watermark})


class _SinkEvaluator(_BundleEvaluator):
    """Runs a `LocalSink` on one bundle."""

    def finish_bundle(self) -> TransformResult:
        sink: Any = self._applied_ptransform.transform
        if values := [one.value for one in self._input_committed_bundle.get_elements_iterable()]:
            sink.write(values)
        return TransformResult(self, [], [], None, None)


TransformEvaluatorRegistry._test_evaluators_overrides.update(
    {LocalSource: _SourceEvaluator, LocalSink: _SinkEvaluator}
)
