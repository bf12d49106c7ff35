"""A finite job in the calling thread, without Beam, whose results are also returned as a table."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from ....sketches.summary import plan_of
from ....windowing.events import Events
from ....windowing.merge import merge_into_windows
from ....windowing.pane import ON_TIME, Panes
from ....windowing.pooling import SightingPooler, summarize_things
from ....windowing.preaggregation import PreAggregator
from ....windowing.things import EndedThings
from ...addresses.targets import wants_sketches
from ...job.job import Job
from ...job.settings import JobSettings
from ...results import columns
from ...results.estimator import Estimator
from ...results.record_counts import RecordCounts
from ...results.rows import Results, window_order
from ...sinks.opening import Sinks
from ...sources.finite.splits import Split, read_split
from ...text import say
from ..intake import Intake
from .steps import finish_job, plan_job


def run(job: Job, aliases: Mapping[str, str]) -> tuple[pa.Table, RecordCounts]:
    """`aliases` gives some input files another name in messages, by their paths."""
    settings = job.settings
    intake = Intake(job, say=lambda note: say(aliased(note, aliases)))
    outputs = _summarize(_read(job, intake, aliases), settings)
    estimator = Estimator(settings, with_sketch=wants_sketches(job.output))
    results = [one for panes in intake.count_things(outputs) for one in estimator.results(panes)]
    if results:
        table = Results.joined(results).table
        results = [Results(table.take(window_order(table)))]
    finish_job(job, intake, estimator, results)
    return columns.to_arrow(results, columns.schema(settings)), intake.counts


def aliased(message: str, aliases: Mapping[str, str]) -> str:
    for path, name in aliases.items():
        message = message.replace(path, name)
    return message


def _summarize(batches: Iterator[Events], settings: JobSettings) -> Iterator[EndedThings | Panes]:
    """The steps of `SummarizeToPaneBatches`, with a sort in place of its shuffle."""
    windows, plan, alerts = settings.windows, plan_of(settings.summary), settings.alerts
    if windows.pooling:
        pooler = SightingPooler(windows)
        things = [part for events in batches for part in pooler.add(events)]
        things = sorted([*things, *pooler.flush()], key=lambda part: part.firsts.min())
        return summarize_things(things, windows, plan, alerts)
    aggregator = PreAggregator(windows, plan)
    partials = [part for events in batches for part in aggregator.add(events)]
    partials = sorted([*partials, *aggregator.flush()], key=lambda part: part.starts.min())
    return (Panes.of(part, ON_TIME, alerts) for part in merge_into_windows(partials, windows))


def _read(job: Job, intake: Intake, aliases: Mapping[str, str]) -> Iterator[Events]:
    with tempfile.TemporaryDirectory(prefix="probstream-") as folder:
        plan = plan_job(job, intake, Path(folder))
        with closing(Sinks.of(job).open_rejects()) as rejects:  # Also when `--strict` stops it.
            for split in plan.splits:
                for batch in read_split(_with_aliases(split, aliases)):
                    yield intake.admit(batch, rejects.write)


def _with_aliases(split: Split, aliases: Mapping[str, str]) -> Split:
    ranges = (
        replace(one, fmt=replace(one.fmt, name=aliases[one.path])) if one.path in aliases else one
        for one in split.ranges
    )
    return replace(split, ranges=tuple(ranges))
