"""Run a job on the runner that fits it, and end with its counts and any advice."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..addresses.targets import wants_sketches
from ..errors import ProbstreamError, UsageError
from ..job.job import Job
from ..results.record_counts import RecordCounts
from ..text import say, say_remedy

Remedy = Callable[[dict[str, Any]], str | None]
"""Spells the user's own call again, with the given changes to its input options."""


def run(job: Job, remedy: Remedy) -> None:
    """Run the job and say its closing lines. Only its own runner is imported, to start sooner."""
    if job.runner == "FlinkRunner":
        from .flink.driver import run as run_job
    elif job.live:
        from .live.driver import run as run_job
    else:
        from .finite.driver import run as run_job

    job = prepared(job)
    with offering(job, remedy):
        if (counts := run_job(job)) is not None:
            report(counts, job, remedy)


def prepared(job: Job) -> Job:
    """The job with `--aggregates all` narrowed to those of its store. Also says its notes."""
    if job.aggregates == ("all",) and wants_sketches(job.output):
        from ..store.preflight import all_aggregates_for

        job = replace(job, aggregates=all_aggregates_for(job.output))
    for note in job.notes():
        say(note)
    return job


@contextmanager
def offering(job: Job, remedy: Remedy) -> Iterator[None]:
    """Give an error in the block its `remedy`, where other input options would do."""
    try:
        yield
    except ProbstreamError as error:
        # A finite job's plan tries other options itself, while it has its copy of standard input.
        # Of a live job's error, Beam keeps only the text.
        if job.live and isinstance(error, UsageError) and "column" in str(error):
            error.remedy = _advise(job, remedy)
        elif changes := getattr(error, "changes", None):
            error.remedy = remedy(changes)
        raise


def report(counts: RecordCounts, job: Job, remedy: Remedy) -> None:
    """Say a job's closing lines. Raises if a finite job could use none of its records."""
    say_counts(counts, job)
    if counts.rejected + counts.late > len(counts.examples) and job.rejects is None:
        say("  ...; --rejects FILE.jsonl saves them all")
    if job.live or counts.rejected <= counts.used:
        return
    command = _advise(job, remedy)
    if counts.all_rejected:
        error = ProbstreamError("every record was rejected, so there is no result")
        error.remedy = command
        raise error
    if command:
        say("warning: most records were rejected")
        say_remedy(command)


def say_counts(counts: RecordCounts, job: Job) -> None:
    examples = (f"  {example.place}: {example.reason}" for example in counts.examples)
    for line in (*counts.warnings(job).values(), str(counts), *examples):
        say(line)


def _advise(job: Job, remedy: Remedy) -> str | None:
    """The call that suits the job's files. If several would, they are listed instead."""
    from ..sources.finite.advice import advice_for

    files = [name for name in job.inputs if not name.startswith("kafka://")]
    advice = advice_for(files, job.read, job.settings.windows.timed)
    for line in advice.choices:
        say(line)
    return remedy(advice.changes) if advice.changes else None
