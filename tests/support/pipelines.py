"""Run a small Beam pipeline in this process, and get its output back."""

import uuid

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

_COLLECTED = {}


def _collect(element, name, window=beam.DoFn.WindowParam):
    _COLLECTED[name].append((element, window))


def run_windowed(build, streaming=False, flags=()):
    """Each element of `build(pipeline)` with its window, in the order they came."""
    name = uuid.uuid4().hex
    _COLLECTED[name] = []
    runner = BundleBasedDirectRunner() if streaming else FnApiRunner()
    with beam.Pipeline(runner, PipelineOptions(list(flags), streaming=streaming)) as pipeline:
        build(pipeline) | "Collect" >> beam.Map(_collect, name)
    return _COLLECTED.pop(name)


def run(build, **options):
    return [element for element, _ in run_windowed(build, **options)]


def timed(pipeline, pairs):
    """A PCollection of (seconds, element) pairs' elements, each at its time."""
    stamp = beam.MapTuple(lambda time, element: beam.window.TimestampedValue(element, time))
    return pipeline | beam.Create(pairs) | stamp
