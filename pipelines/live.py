"""The live sources, for Beam pipelines of one's own."""

from __future__ import annotations

import copy
import logging
import os
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, Self

import apache_beam as beam
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import TaggedOutput

from ..windowing.events import Events, ShardedEvents
from ..windowing.windows import Windows
from .errors import InvalidOption
from .job.job import Job
from .job.kinds import DurationLike
from .job.options import DELAY, MAX_AHEAD
from .job.read_options import ReadOptions
from .results.record_counts import COUNTS, Reject
from .runners.intake import Intake
from .runners.live.engine import LocalSource, is_local
from .sources.live.source import Source
from .text import printable, redact

_LOG = logging.getLogger(__name__)


class _ReadLive(beam.PTransform):
    """A job's source and intake. A savepoint needs the labels of its two steps to stay."""

    def __init__(
        self, address: str, windows: Windows, columns: dict[str, Any], **live: Any
    ) -> None:
        super().__init__()
        ReadOptions.check_names(columns, *live)
        if bool(columns.get("entity")) != bool(windows.pooling):
            raise InvalidOption(
                "to count things, give both entity=COLUMN and Windows(pooling=Pooling(...))"
            )
        self._job = Job(
            inputs=(address,),
            follow=True,
            window=windows.size,
            slide=windows.slide,
            session=windows.gap,
            lateness=windows.lateness,
            **(asdict(windows.pooling) if windows.pooling else {}),
            **columns,
            **live,
        )
        self._source = Source.of(self._job)
        self._with_rejects = False

    def with_rejects(self) -> Self:
        """Give `(events, rejects)`. Otherwise rejects are only counted and logged."""
        twin = copy.copy(self)
        twin._with_rejects = True  # noqa: SLF001
        return twin

    def expand(self, input_or_inputs: Any) -> Any:
        if is_local(input_or_inputs.pipeline):
            reader = self._source.open()
            read = LocalSource(reader)
            weakref.finalize(read, reader.close).atexit = False
        else:
            from .runners.flink.splittable import ReadShards

            read = ReadShards(self._source)
        admit = beam.ParDo(_AdmitFn(self._job, self._with_rejects))
        outputs = (
            input_or_inputs
            | "Read" >> read
            | "Sort" >> admit.with_outputs("rejects", main="events")
        )
        events, rejects = outputs.events, outputs.rejects
        events.is_bounded = rejects.is_bounded = False
        events.element_type, rejects.element_type = Events, Reject
        return (events, rejects) if self._with_rejects else events


class _AdmitFn(beam.DoFn):
    """Passes each batch through an `Intake` that logs, and adds it to Beam's counters."""

    def __init__(self, job: Job, with_rejects: bool) -> None:
        super().__init__()
        self._job, self._with_rejects = job, with_rejects

    def setup(self) -> None:
        self._intake = Intake(
            self._job,
            say=lambda note: _LOG.info(printable(redact(note))),
            warn=lambda warning: _LOG.warning(printable(redact(warning))),
        )

    def process(self, element: Any) -> Iterator[Any]:
        events = self._intake.admit(element)
        for name in COUNTS:
            Metrics.counter("probstream", name).inc(getattr(element.counts, name))
        if len(events):
            # On one machine, one thread does the work of all keys, so they are one shard.
            yield events if isinstance(events, ShardedEvents) else ShardedEvents.of(events, 1)
        if self._with_rejects:
            yield from (TaggedOutput("rejects", reject) for reject in element.rejects)


class ReadKafka(_ReadLive):
    """An unbounded PCollection of `Events`, from the messages of a Kafka topic.

    Each record becomes an item, or is filtered, or is a reject. A record that is admitted is never
    late for the windows after it, provided that `Summarize.Events` gets the same `windows`.

    Args:
        url: `kafka://host:port/topic`.
        windows: The windows by which a record is judged late.
        delay: How far the watermark trails the newest event time.
        idle: After this long with no record, the watermark moves on with the clock.
        max_ahead: Records dated more than this far in the future are rejected.
        start: "earliest" or "latest".
        config: Kafka client properties.
        columns: The input options of `probstream run`, as `summarize` takes them.

    Lengths of time are seconds, a `timedelta`, or text such as "5s".

    >>> source = ReadKafka("kafka://localhost:9092/seen", Windows(size=60), outcomes=["cat", "dog"])
    >>> source.label
    'ReadKafka'
    """

    def __init__(
        self,
        url: str,
        windows: Windows,
        *,
        delay: DurationLike = DELAY,
        idle: DurationLike | None = None,
        max_ahead: DurationLike = MAX_AHEAD,
        start: str = "earliest",
        config: Mapping[str, Any] | None = None,
        **columns: Any,
    ) -> None:
        if not url.startswith("kafka://"):
            raise InvalidOption("expected an address of the form kafka://host:port/topic")
        live = {"delay": delay, "idle": idle, "max_ahead": max_ahead, "start": start}
        super().__init__(url, windows, columns, **live, kafka_config=config)


class FollowFiles(_ReadLive):
    """An unbounded PCollection of `Events`, from files as they grow and rotate.

    `path` is a file, a folder, a glob or, on one machine, a pipe. The guarantee and the other
    parameters are those of `ReadKafka`.

    >>> source = FollowFiles("logs/", Windows(size=60), delay="2s", key=["site", "camera"])
    >>> source.label
    'FollowFiles'
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        windows: Windows,
        *,
        delay: DurationLike = DELAY,
        idle: DurationLike | None = None,
        max_ahead: DurationLike = MAX_AHEAD,
        start: str = "earliest",
        **columns: Any,
    ) -> None:
        live = {"delay": delay, "idle": idle, "max_ahead": max_ahead, "start": start}
        super().__init__(os.fspath(path), windows, columns, **live)
