"""The adapter for one machine: a reader as a root step of Beam's bundle-based engine.

That engine streams with nothing but the wheel, but cannot run a splittable DoFn. It can run a
root step that reschedules itself, which is how it reads Pub/Sub. It calls such a step only when
all others have nothing to do, so a slow pipeline slows the reader and nothing queues up.

This is the one module that touches the engine's internals, hence the upper bound on Beam.
"""

from __future__ import annotations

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


class Pollable(Protocol):
    @property
    def watermark(self) -> int: ...

    @property
    def finished(self) -> bool: ...

    def poll(self) -> Sequence[Any]: ...


def is_local(pipeline: beam.Pipeline) -> bool:
    return isinstance(pipeline.runner, SwitchingDirectRunner | BundleBasedDirectRunner)


class Slot(NamedTuple):
    """What one step holds for one key and window, as that step's own coders wrote it.

    `window` is None for the global one. A timer is (name, time domain, tag, microseconds).
    """

    step: str
    key: bytes
    window: tuple[int, int] | None
    cells: dict[str, list[bytes]]
    timers: list[tuple[str, str, str, int]]


class State:
    """The cells and timers of every stateful DoFn. With no element on its way, that is all."""

    def __init__(self, context: Any) -> None:
        self._steps = {
            step.full_label: keys for step, keys in context._transform_keyed_states.items()
        }

    def slots(self) -> Iterator[Slot]:
        for step, keys in self._steps.items():
            for key, keyed in keys.items():
                for window in dict.fromkeys([*keyed.state, *keyed.timers]):
                    cells = {
                        name: cell for name, cell in keyed.state.get(window, {}).items() if cell
                    }
                    timers = [
                        (*timer, at.micros) for timer, at in keyed.timers.get(window, {}).items()
                    ]
                    if cells or timers:
                        yield Slot(step, key, _bounds(window), cells, timers)

    def restore(self, slots: Iterable[Slot]) -> None:
        for step, key, bounds, cells, timers in slots:
            if step not in self._steps:
                raise ProbstreamError(f"the checkpoint holds state of {step}, which this job lacks")
            keyed, window = (
                self._steps[step].setdefault(key, DirectUnmergedState()),
                _window(bounds),
            )
            keyed.state[window].update(cells)
            for name, domain, tag, micros in timers:
                keyed.set_timer(window, name, domain, Timestamp(micros=micros), tag)

    def clear(self) -> None:
        for keys in self._steps.values():
            keys.clear()

    def sweep(self) -> None:
        """The engine keeps every key that it has seen, and scans them all for timers each step."""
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


class Feed(beam.PTransform):
    """An unbounded PCollection of what `reader` gives. It chooses the engine for its pipeline.

    `on_quiescent` is called before each poll and before the end. All that was read has then been
    folded, and every pane that the watermark calls for has been drained.
    """

    def __init__(
        self, reader: Pollable, on_quiescent: Callable[[State], None] | None = None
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
        raise TypeError("a feed holds an open reader, and runs only in the process that made it")

    def get_windowing(self, inputs: Any) -> beam.Windowing:
        return beam.Windowing(GlobalWindows())

    def step(self, context: Any) -> tuple[Sequence[Any], Timestamp]:
        """Either elements or a new watermark, so that the two never race through the pipeline."""
        if self._failure is not None:
            raise self._failure  # The engine retries, but the reader may have lost a batch.
        if time.monotonic() >= self._swept_at + _SWEEP_EVERY:
            State(context).sweep()
            self._swept_at = time.monotonic()
        if self._reader.watermark > self._emitted_watermark.micros:
            self._emitted_watermark = Timestamp(micros=self._reader.watermark)
            return [], self._emitted_watermark
        if self._on_quiescent is not None:
            self._on_quiescent(State(context))
        if self._reader.finished:
            return [], MAX_TIMESTAMP
        try:
            return self._reader.poll(), self._emitted_watermark
        except Exception as error:
            self._failure = error
            raise


class Drain(beam.PTransform):
    """Gives each bundle to `write`. Unlike a DoFn it is never pickled, so it may hold open files."""

    def __init__(self, write: Callable[[list[Any]], None]) -> None:
        super().__init__()
        self.write = write

    def expand(self, input_or_inputs: Any) -> PCollection:
        return PCollection.from_(input_or_inputs)


class _BundleEvaluator(_TransformEvaluator):
    def process_element(self, element: Any) -> None:
        """Both steps do their work once for a whole bundle."""


class _SourceEvaluator(_BundleEvaluator):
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
        unprocessed = [reschedule] if watermark < MAX_TIMESTAMP else []
        return TransformResult(
            self, [bundle] if elements else [], unprocessed, None, {None: watermark}
        )


class _SinkEvaluator(_BundleEvaluator):
    def finish_bundle(self) -> TransformResult:
        sink: Any = self._applied_ptransform.transform
        if values := [one.value for one in self._input_committed_bundle.get_elements_iterable()]:
            sink.write(values)
        return TransformResult(self, [], [], None, None)


TransformEvaluatorRegistry._test_evaluators_overrides.update(
    {Feed: _SourceEvaluator, Drain: _SinkEvaluator}
)
