"""The pipeline of a finite job on this machine: splits → events → panes → staged results."""

import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.typehints.decorators import with_output_types

from ....transforms.summarize_events import SummarizeToPaneBatches
from ....windowing.events import Events
from ...addresses.targets import wants_sketches
from ...errors import ProbstreamError
from ...job.job import Job
from ...job.settings import JobSettings
from ...results.estimator import Estimator
from ...results.record_counts import Reject
from ...sources.finite.planning import ScanPlan
from ...sources.finite.splits import read_split
from ..intake import Intake
from .shuffle import PerGroupOnDisk
from .staging import ResultFile, StagingDir

_PROGRESS_SECONDS = 0.5
_SHARDS, _BYTES_PER_SHARD = 4, 32 << 20
"""Input in no order of time is held a whole shard at once, so more of it needs more shards."""


def build(pipeline: beam.Pipeline, job: Job, plan: ScanPlan, staging: StagingDir) -> None:
    shards = min(256, _SHARDS + sum(split.size for split in plan.splits) // _BYTES_PER_SHARD)
    _ = (
        pipeline
        | "Splits" >> beam.Create(list(enumerate(plan.splits)))
        | "Read" >> beam.ParDo(_ReadSplitFn(job, staging))
        | "Summarize" >> _SummarizeOnDisk(staging.folder, job.settings, shards)
        | "Stage" >> beam.ParDo(_StageResultsFn(job, staging))
    )


class _SummarizeOnDisk(SummarizeToPaneBatches):
    """`SummarizeToPaneBatches`, with its shuffle on disk."""

    def __init__(self, folder: Path, settings: JobSettings, shards: int) -> None:
        super().__init__(settings.windows, settings.alerts, shards=shards, **settings.summary)
        self._folder = folder

    def _map_sorted_groups(self, triples: Any, fn: Callable[[Any], Iterable[Any]]) -> Any:
        return triples | "Assemble" >> PerGroupOnDisk(self._folder, fn)


@with_output_types(Events)
class _ReadSplitFn(beam.DoFn):
    """Reads a numbered split, and stages its progress, its rejects and its intake's report."""

    def __init__(self, job: Job, staging: StagingDir) -> None:
        super().__init__()
        self._job, self._staging = job, staging

    def process(self, element: Any) -> Iterator[Any]:
        number, split = element
        staging, name, reject_batches = self._staging, f"{number:09}", count()

        def save(rejects: Sequence[Reject]) -> None:
            if self._job.rejects is not None:
                staging.put("rejects", f"{name}-{next(reject_batches):09}", [*map(vars, rejects)])

        intake = Intake(self._job, say=lambda _: None)  # The driver says the notes, once each.
        bytes_read, due = 0, time.monotonic() + _PROGRESS_SECONDS
        try:
            for batch in read_split(split):
                if staging.failure:
                    return
                bytes_read += batch.size
                if time.monotonic() > due:
                    staging.put("progress", name, bytes_read)
                    due = time.monotonic() + _PROGRESS_SECONDS
                yield intake.admit(batch, save)
        except ProbstreamError as error:
            staging.fail(str(error))
            raise
        staging.put("progress", name, bytes_read)
        staging.put("intake", name, intake.report())


class _StageResultsFn(beam.DoFn):
    """Estimates panes, and stages the results of each bundle as one file."""

    def __init__(self, job: Job, staging: StagingDir) -> None:
        super().__init__()
        self._job, self._staging = job, staging

    def start_bundle(self) -> None:
        job = self._job
        self._file, self._intake = ResultFile(self._staging), Intake(job)
        self._estimator = Estimator(job.settings, with_sketch=wants_sketches(job.output))

    def process(self, element: Any) -> None:
        for panes in self._intake.count_things([element]):
            for results in self._estimator.results(panes):
                self._file.write(results)

    def finish_bundle(self) -> None:
        self._file.finish(self._estimator.report())
        if self._job.entity:
            self._staging.put("intake", f"things-{uuid.uuid4()}", self._intake.report())
