"""The pipeline on Flink: batches → events → panes → sinks.

A savepoint finds its state by the labels of the steps, and its timers also by their positions. So
the graph is the same whatever the sinks are, and no step is ever added, removed or renamed.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from typing import Any

import apache_beam as beam

from ....transforms.summarize_events import SummarizeToPaneBatches
from ....windowing.events import Events
from ....windowing.pane import Panes
from ....windowing.things import EndedThings
from ...errors import ProbstreamError
from ...job.job import Job
from ...labelling.sampler import Sampler
from ...results.record_counts import RecordCounts
from ...sinks.opening import Sinks
from ...sources.finite.planning import ScanPlan
from ...sources.finite.splits import read_split
from ...sources.items.read_result import ReadResult
from ...sources.live.source import Source
from ..intake import Intake
from .counters import MIXED, PANES, count, counter
from .key_groups import placed
from .options import BeamOptions
from .relay import RelayedSinks
from .splittable import TURN_SECONDS, ReadShards

WorkerSinks = Sinks | RelayedSinks

_BYTES_PER_WRITE = 8 << 20


def build_live(
    pipeline: beam.Pipeline, job: Job, source: Source, sinks: WorkerSinks, options: BeamOptions
) -> None:
    encode = partial(placed, key_groups=options["max_parallelism"])
    # A split is read once a bundle, so a shorter turn would leave its worker idle.
    turn = max(TURN_SECONDS, options["max_bundle_time_mills"] / 1000)
    _summarize(pipeline | "Read" >> ReadShards(source, encode, turn), job, sinks)


def build_finite(pipeline: beam.Pipeline, job: Job, plan: ScanPlan, sinks: Sinks) -> None:
    read = beam.FlatMap(lambda split: read_split(split)).with_output_types(ReadResult)
    _summarize(pipeline | "Splits" >> beam.Create(plan.splits) | "Read" >> read, job, sinks)


def _summarize(batches: Any, job: Job, sinks: WorkerSinks) -> None:
    windows, alerts, summary = job.settings.windows, job.settings.alerts, job.settings.summary
    _ = (
        batches
        | "Account" >> beam.ParDo(_AccountFn(job, sinks)).with_output_types(Events)
        | "Summarize" >> SummarizeToPaneBatches(windows, alerts, streaming=job.live, **summary)
        | "Write" >> beam.ParDo(_WriteFn(job, sinks))
    )


def _versions() -> str:
    return f"probstream {version('probstream')} on Beam {version('apache-beam')}"


class _AccountFn(beam.DoFn):
    """Passes each batch through the worker's `Intake`, and adds it to Flink's counters."""

    def __init__(self, job: Job, sinks: WorkerSinks) -> None:
        super().__init__()
        self._job, self._sinks, self._submitted_with = job, sinks, _versions()

    def setup(self) -> None:
        self._opened = ExitStack()  # `teardown` runs even if this fails.
        if _versions() != self._submitted_with:
            raise ProbstreamError(
                f"the workers have {_versions()}, and the job was submitted with "
                f"{self._submitted_with}; install the same on both"
            )
        self._intake = Intake(self._job)
        self._rejects = self._opened.enter_context(self._sinks.open_rejects())
        self._sample = self._opened.enter_context(self._sinks.open_sample())

    def process(self, element: Any) -> Iterator[Any]:
        events = self._intake.admit(element, self._rejects.write, self._sample.write)
        count(element.counts)
        if len(events):
            yield events

    def teardown(self) -> None:
        self._opened.close()


class _WriteFn(beam.DoFn):
    """Writes a bundle's panes before it ends, so a checkpoint never runs ahead of the sinks.

    A live job keeps its sinks open. In a finite one each bundle commits its own windows, which
    replace those of an earlier run or attempt.
    """

    def __init__(self, job: Job, sinks: WorkerSinks) -> None:
        super().__init__()
        self._sinks, self._live = sinks, job.live
        self._sampler = Sampler(job) if job.sample else None

    def setup(self) -> None:
        self._opened = ExitStack()
        if self._live:
            self._sink = self._opened.enter_context(self._sinks.open_panes())
            self._sample = self._opened.enter_context(self._sinks.open_sample())

    def start_bundle(self) -> None:
        self._buffer: list[Panes] = []
        self._size = 0
        if not self._live:
            self._sink = self._sinks.open_panes()

    def process(self, element: Any) -> None:
        if isinstance(element, EndedThings):
            count(RecordCounts(used=-element.filtered, filtered=element.filtered))
            if self._sampler and (rows := self._sampler.draw_things(element.events)):
                self._sample.write(rows)
            return
        self._buffer.append(element)
        self._size += element.partials.summaries.footprint
        if self._size >= _BYTES_PER_WRITE:
            self._flush()

    def finish_bundle(self) -> None:
        self._flush()
        if not self._live:
            self._sink.close()

    def teardown(self) -> None:
        self._opened.close()

    def _flush(self) -> None:
        if batch := self._buffer:
            self._sink.write(batch)
            counter(PANES).inc(sum(map(len, batch)))
            counter(MIXED).inc(sum(int(panes.partials.summaries.mixed.sum()) for panes in batch))
            self._buffer, self._size = [], 0
