"""The pipeline of a finite job: splits → events → panes → the spool."""

import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.typehints.decorators import with_output_types

from ...transforms.summarize_events import SummarizeTables
from ...windowing.events import Events
from ..addresses.targets import wants_sketches
from ..errors import ProbstreamError
from ..job import Job
from ..reading.finite.planning import Plan
from ..reading.finite.splits import read_split
from ..results.rows import Results
from ..results.settings import JobSettings
from ..results.witness import Witness
from .shuffle import PerGroupOnDisk
from .spool import Report, ResultFile, Spool

_REPORT_SECONDS = 0.5
_SHARDS, _BYTES_PER_SHARD = 4, 32 << 20
"""Input in no order of time is held a whole shard at once, so more of it needs more shards."""


def build(pipeline: beam.Pipeline, job: Job, plan: Plan, spool: Spool) -> None:
    settings = job.settings
    shards = min(256, _SHARDS + sum(split.size for split in plan.splits) // _BYTES_PER_SHARD)
    _ = (
        pipeline
        | "Splits" >> beam.Create(list(enumerate(plan.splits)))
        | "Read" >> beam.ParDo(_Read(spool, job.strict, keep_rejects=job.rejects is not None))
        | "Summarize" >> _Summarize(spool.folder, settings, shards)
        | "Spool" >> beam.ParDo(_Spool(spool, settings, wants_sketches(job.outputs)))
    )


class _Summarize(SummarizeTables):
    def __init__(self, folder: Path, settings: JobSettings, shards: int) -> None:
        super().__init__(settings.windows, settings.alerts, shards=shards, **settings.summary)
        self._folder = folder

    def _in_order(self, triples: Any, fn: Callable[[Any], Iterable[Any]]) -> Any:
        return triples | "Assemble" >> PerGroupOnDisk(self._folder, fn)


@with_output_types(Events)
class _Read(beam.DoFn):
    def __init__(self, spool: Spool, strict: bool, keep_rejects: bool) -> None:
        super().__init__()
        self._spool, self._strict, self._keep_rejects = spool, strict, keep_rejects

    def process(self, element: Any) -> Iterator[Any]:
        number, split = element
        report, due = Report(), time.monotonic() + _REPORT_SECONDS
        try:
            for count, batch in enumerate(read_split(split)):
                if self._spool.noted("failure"):
                    return
                if batch.rejects and self._strict:
                    raise batch.rejects[0].as_error()
                if batch.rejects and self._keep_rejects:
                    self._spool.reject(number, count, batch.rejects)
                report.tally.add(batch.tally)
                report.size += batch.size
                report.notes += batch.notes
                if time.monotonic() > due:
                    self._spool.report(number, report)
                    due = time.monotonic() + _REPORT_SECONDS
                yield batch.events
            self._spool.report(number, report)
        except ProbstreamError as error:
            # Runners wrap exceptions, or bring back only a traceback's text.
            self._spool.note("failure", str(error))
            raise


class _Spool(beam.DoFn):
    def __init__(self, spool: Spool, settings: JobSettings, with_sketch: bool) -> None:
        super().__init__()
        self._spool, self._settings, self._with_sketch = spool, settings, with_sketch

    def start_bundle(self) -> None:
        self._file: ResultFile = self._spool.open_results()
        self._warned, self._witness = False, Witness()

    def process(self, element: Any) -> None:
        self._witness.add(element, self._settings.windows)
        for results in Results.of(element, self._settings, with_sketch=self._with_sketch):
            self._file.write(results)
            if not self._warned and (warning := results.mixed_warning()):
                self._spool.note("mixed", warning)
                self._warned = True

    def finish_bundle(self) -> None:
        self._file.finish(self._witness)
