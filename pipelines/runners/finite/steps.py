"""The first and the last step of a finite job, whichever runner does the work between."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from ...job.job import Job
from ...results.estimator import Estimator
from ...results.rows import Results
from ...sinks.checks import check_sinks
from ...sinks.opening import Sinks
from ...sources.files.ranges import BLOCK_BYTES
from ...sources.finite import planning
from ...sources.finite.planning import ScanPlan
from ..intake import Intake


def plan_job(job: Job, intake: Intake, folder: Path, block_bytes: int = BLOCK_BYTES) -> ScanPlan:
    """Split the input and check the outputs. Input that can be read only once goes to `folder`."""
    timed = job.settings.windows.timed
    plan = planning.plan(job.inputs, job.read, timed, folder, block_bytes=block_bytes)
    check_sinks(Sinks.of(job), [*plan.files, *job.side_inputs])
    intake.note(plan.notes)
    return plan


def finish_job(job: Job, intake: Intake, estimator: Estimator, results: Iterable[Results]) -> None:
    """Give the warnings, and write the results unless every record was rejected."""
    intake.counts.check()
    intake.warn_of_unlisted_values()
    estimator.warn()
    if not intake.counts.all_rejected:
        with Sinks.of(job).open_results() as sink:
            for batch in results:
                sink.write([batch])
        if intake.sampler:
            Sinks.of(job).write_sample(intake.sampler.kept)
