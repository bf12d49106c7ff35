"""The adapter for one machine: a reader as a root step of Beam's bundle-based engine.

That engine streams with nothing but the wheel, but cannot run a splittable DoFn. It can run a
root step that reschedules itself, which is how it reads Pub/Sub. It calls such a step only when
all others have nothing to do, so a slow pipeline slows the reader and nothing queues up.

This is the one module that touches the engine's internals, hence the upper bound on Beam.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner, SwitchingDirectRunner
from apache_beam.runners.direct.transform_evaluator import (
    TransformEvaluatorRegistry,
    _TransformEvaluator,
)
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP, Timestamp

_SWEEP_EVERY = 1.0


class Pollable(Protocol):
    @property
    def watermark(self) -> int: ...

    @property
    def finished(self) -> bool: ...

    def poll(self) -> Sequence[Any]: ...


def is_local(pipeline: beam.Pipeline) -> bool:
    return isinstance(pipeline.runner, SwitchingDirectRunner | BundleBasedDirectRunner)


class Feed(beam.PTransform):
    """An unbounded PCollection of what `reader` gives. It chooses the engine for its pipeline."""

    def __init__(self, reader: Pollable) -> None:
        super().__init__()
        self._reader = reader
        self._told = MIN_TIMESTAMP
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

    def step(self) -> tuple[Sequence[Any], Timestamp]:
        """Either elements or a new watermark, so that the two never race through the pipeline."""
        if self._failure is not None:
            raise self._failure  # The engine retries, but the reader may have lost a batch.
        if self._reader.watermark > self._told.micros:
            self._told = Timestamp(micros=self._reader.watermark)
            return [], self._told
        if self._reader.finished:
            return [], MAX_TIMESTAMP
        try:
            return self._reader.poll(), self._told
        except Exception as error:
            self._failure = error
            raise

    def sweep(self, context: Any) -> None:
        """The engine keeps every key that it has seen, and scans them all for timers each step."""
        if time.monotonic() < self._swept_at + _SWEEP_EVERY:
            return
        for states in context._transform_keyed_states.values():
            for key in [key for key, state in states.items() if _holds_nothing(state)]:
                del states[key]
        self._swept_at = time.monotonic()


def _holds_nothing(state: Any) -> bool:
    cells = (cell for window in state.state.values() for cell in window.values())
    return not (state.global_state or any(state.timers.values()) or any(c != [] for c in cells))


class Drain(beam.PTransform):
    """Gives each bundle to `take`. Unlike a DoFn it is never pickled, so it may hold open files."""

    def __init__(self, take: Callable[[list[Any]], None]) -> None:
        super().__init__()
        self.take = take

    def expand(self, input_or_inputs: Any) -> PCollection:
        return PCollection.from_(input_or_inputs)


class _Step(_TransformEvaluator):
    def process_element(self, element: Any) -> None:
        """Both steps do their work once for a whole bundle."""


class _FeedStep(_Step):
    def finish_bundle(self) -> TransformResult:
        context = self._evaluation_context
        feed: Any = self._applied_ptransform.transform
        feed.sweep(context)
        elements, watermark = feed.step()
        (output,) = self._outputs
        bundle = context.create_bundle(output)
        for element in elements:
            bundle.output(GlobalWindows.windowed_value(element, timestamp=watermark))
        again = context.create_bundle(PBegin(output.pipeline))
        # The engine would never forget an empty bundle. This element holds no watermark back.
        again.add(GlobalWindows.windowed_value_at_end_of_window(None))
        to_come = [again] if watermark < MAX_TIMESTAMP else []
        return TransformResult(self, [bundle] if elements else [], to_come, None, {None: watermark})


class _DrainStep(_Step):
    def finish_bundle(self) -> TransformResult:
        drain: Any = self._applied_ptransform.transform
        if values := [one.value for one in self._input_committed_bundle.get_elements_iterable()]:
            drain.take(values)
        return TransformResult(self, [], [], None, None)


TransformEvaluatorRegistry._test_evaluators_overrides.update({Feed: _FeedStep, Drain: _DrainStep})
