"""A job's sinks: from their addresses to open outputs. A library is imported when it is needed."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ...windowing.pane import Panes
from ..addresses.kafka import Producer
from ..addresses.targets import (
    STANDARD_ERROR,
    STORES,
    is_stream,
    kind_of,
    path_of,
    rejects_kind_of,
    wants_sketches,
)
from ..job.job import Job
from ..job.settings import JobSettings
from ..results import columns
from ..results.estimator import Estimator
from ..results.record_counts import Reject
from ..results.rows import Results
from ..results.sink import Sink, T
from . import lines
from .bytes import GrowingFile, PipeSink, StandardOutput, WholeFile
from .fanout import Fanout
from .kafka import RejectsTopic, ResultsTopic
from .offsets import OutputOffsets
from .panes import PaneWriter

if TYPE_CHECKING:
    from ..labelling.sampler import SampleRow


@dataclass(frozen=True, repr=False)  # Addresses may hold passwords.
class Sinks:
    """Where a job's results, rejects, alerts and sample go. It can be sent to any worker.

    `live` sinks take rows as they come. Otherwise nothing appears until the sink is closed.
    `format` is that of standard output. Files that grow register with `offsets`.
    """

    outputs: Sequence[str]
    settings: JobSettings
    live: bool = False
    format: str | None = None
    rejects: str | None = None
    alerts: str | None = None
    kafka_config: Mapping[str, Any] | None = None
    sample: str | None = None
    offsets: OutputOffsets = field(default_factory=OutputOffsets)
    schema: pa.Schema | None = None
    """The columns of the rows, if they have more than follow from `settings`, as a query's may."""

    @classmethod
    def of(cls, job: Job) -> Sinks:
        alerts = (job.alerts or STANDARD_ERROR) if job.alert else None
        sinks = cls(
            job.output, job.settings, job.live, job.format, job.rejects, alerts, job.kafka_config
        )
        return replace(sinks, sample=job.sample_to)

    @property
    def targets(self) -> list[str]:
        """Every address that is written to."""
        names = *self.outputs, self.rejects, self.alerts, self.sample
        return [name for name in names if name is not None]

    def open_panes(self) -> Sink[Panes]:
        estimator = Estimator(self.settings, with_sketch=wants_sketches(self.outputs))
        return PaneWriter(estimator, self.open_results())

    def open_results(self) -> Sink[Results]:
        """All the outputs, and the alerts' own sink, as one."""

        def each() -> Iterator[Sink[Results]]:
            # They close in this order. If a store refuses, no file has been replaced yet.
            for target in sorted(self.outputs, key=lambda target: kind_of(target) not in STORES):
                yield self._open_output(target)
            if self.alerts is not None and self.alerts not in self.outputs:
                yield self._open_alerts(self.alerts)

        return Fanout(each())

    def open_rejects(self) -> Sink[Reject]:
        if self.rejects is None:
            return Fanout([])
        kind = rejects_kind_of(self.rejects)
        if kind == "kafka":
            return RejectsTopic(Producer(self.rejects, self.kafka_config))
        if kind in STORES:
            from ..store.writing.side_tables import rejects_table

            return rejects_table(self.rejects)
        return self._open_lines(self.rejects, lines.reject_lines)

    def open_sample(self) -> Sink[SampleRow]:
        """The sample of a live job."""
        if self.sample is None:
            return Fanout([])
        from ..labelling.sample_file import GrowingSample

        return GrowingSample(path_of(self.sample))

    def write_sample(self, rows: Sequence[SampleRow]) -> None:
        """Write the whole sample of a finite job."""
        from ..labelling.sample_file import write_sample

        assert self.sample is not None
        write_sample(path_of(self.sample), rows)

    def _open_output(self, target: str) -> Sink[Results]:
        kind = kind_of(target)
        if kind == "stdout":
            kind = self.format or ("table" if sys.stdout.isatty() else "jsonl")
        match kind:
            case "table":
                from .console import ConsoleTable

                return ConsoleTable(live=self.live)
            case "csv" if self.live and target != "-" and not is_stream(path_of(target)):
                return lines.growing_csv(path_of(target), self.settings, self.offsets)
            case "csv":
                on_terminal = target == "-" and sys.stdout.isatty()
                render = lines.printable_csv_lines if on_terminal else lines.csv_lines
                header = lines.csv_header(self.settings, self.schema)
                return self._open_lines(target, render, header)
            case "parquet":
                from .parquet import ParquetFile, ParquetFolder

                path, schema = path_of(target), self.schema or columns.schema(self.settings)
                return (
                    ParquetFolder(path, schema, self.offsets)
                    if self.live
                    else ParquetFile(path, schema)
                )
            case "kafka":
                return ResultsTopic(Producer(target, self.kafka_config), lambda batch: batch.rows)
            case "sqlite" | "postgresql":
                from ..store.writing.writer import FiniteWriter, LiveWriter

                return (LiveWriter if self.live else FiniteWriter)(target, self.settings)
        return self._open_lines(target, lines.result_lines)

    def _open_alerts(self, target: str) -> Sink[Results]:
        kind = rejects_kind_of(target)
        if kind == "kafka":
            return ResultsTopic(Producer(target, self.kafka_config), lambda batch: batch.alerts)
        if kind in STORES:
            from ..store.writing.side_tables import alerts_table

            return alerts_table(target)
        return self._open_lines(target, lines.alert_lines)

    def _open_lines(
        self, target: str, render: Callable[[Sequence[T]], bytes], header: bytes = b""
    ) -> Sink[T]:
        path = path_of(target)
        if target in ("-", STANDARD_ERROR):
            sink = StandardOutput(error=target != "-")
        elif is_stream(path):
            sink = PipeSink(path)
        elif self.live:
            return lines.LineSink(GrowingFile(path, header, self.offsets), render)
        else:
            sink = WholeFile(path)
        sink.write(header)
        return lines.LineSink(sink, render)
