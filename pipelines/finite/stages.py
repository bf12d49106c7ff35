"""The pipeline of a finite job: splits → events → panes → the spool."""

import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.typehints.decorators import with_output_types

from ...transforms.summarize_events import SummarizeEvents
from ...windowing.events import Events
from ...windowing.pane import Pane
from ..addresses.targets import wants_sketches
from ..errors import ProbstreamError
from ..job import Job
from ..reading.finite.planning import Plan
from ..reading.finite.splits import read_split
from ..results.rows import Result, mixed_warning
from ..results.settings import JobSettings
from .shuffle import PerGroupOnDisk
from .spool import Report, ResultFile, Spool

_REPORT_SECONDS = 0.5
_PANES_IN_A_ROW = 16
"""Doing one step for several panes keeps its code in the processor's cache."""


def build(pipeline: beam.Pipeline, job: Job, plan: Plan, spool: Spool) -> None:
    settings = job.settings
    _ = (
        pipeline
        | "Splits" >> beam.Create(list(enumerate(plan.splits)))
        | "Read" >> beam.ParDo(_Read(spool, job.strict, keep_rejects=job.rejects is not None))
        | "Summarize" >> _Summarize(spool.folder, settings)
        | "Spool" >> beam.ParDo(_Spool(spool, wants_sketches(job.outputs)))
    )


class _Summarize(SummarizeEvents):
    def __init__(self, folder: Path, settings: JobSettings) -> None:
        super().__init__(settings.windows, **settings.summary)
        self._folder = folder

    def _per_group(self, pairs: Any, fn: Callable[[Any], Iterable[Any]]) -> Any:
        return pairs | "Assemble" >> PerGroupOnDisk(self._folder, fn)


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
    def __init__(self, spool: Spool, with_sketch: bool) -> None:
        super().__init__()
        self._spool, self._with_sketch = spool, with_sketch

    def start_bundle(self) -> None:
        self._file: ResultFile = self._spool.open_results()
        self._panes: list[Pane] = []
        self._warned = False

    def process(self, element: Any) -> None:
        self._panes.append(element)
        if len(self._panes) == _PANES_IN_A_ROW:
            self._write()
        if not self._warned and (warning := mixed_warning(element)):
            self._spool.note("mixed", warning)
            self._warned = True

    def finish_bundle(self) -> None:
        self._write()
        self._file.finish()

    def _write(self) -> None:
        for pane in self._panes:
            self._file.write(Result.of(pane, with_sketch=self._with_sketch))
        self._panes = []
