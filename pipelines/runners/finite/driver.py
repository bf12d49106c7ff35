"""A finite job on this machine: what the user's own process does before and after the pipeline."""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import ProbstreamError
from ...job.job import Job
from ...results.estimator import Estimator
from ...results.record_counts import RecordCounts, Reject
from ...sinks.opening import Sinks
from ...sources.finite.planning import ScanPlan
from ..intake import Intake
from .progress import progress_bar
from .staging import StagingDir
from .steps import finish_job, plan_job
from .workers import block_bytes

if TYPE_CHECKING:
    from apache_beam import Pipeline

Engine = Callable[[Callable[["Pipeline"], None]], object]
"""Makes a pipeline, has the given function fill it, and runs it to its end."""


def run(job: Job, engine: Engine | None = None) -> RecordCounts:
    """By default Beam's own engine runs it. Another's workers must see this temporary folder."""
    with tempfile.TemporaryDirectory(prefix="probstream-", ignore_cleanup_errors=True) as folder:
        staging, intake, estimator = StagingDir(Path(folder)), Intake(job), Estimator(job.settings)
        _run_pipeline(job, plan_job(job, intake, staging.folder, block_bytes()), staging, engine)

        if job.strict or not staging.failure:
            with Sinks.of(job).open_rejects() as sink:
                for rejects in staging.read("rejects"):
                    sink.write([Reject(**fields) for fields in rejects])
        if staging.failure:
            raise ProbstreamError(staging.failure)
        intake.add_reports(staging.read("intake"))
        estimator.add_reports(staging.read("estimator"))
        finish_job(job, intake, estimator, staging.results())
        return intake.counts


def _run_pipeline(job: Job, plan: ScanPlan, staging: StagingDir, engine: Engine | None) -> None:
    """A failure that a worker has staged is left for the caller to raise."""
    # Beam takes a second to import, which a wrong call should not have to wait for.
    from .engine import run_locally
    from .graph import build

    total = sum(split.size for split in plan.splits)
    engine = engine or partial(run_locally, job, plan)
    try:
        with progress_bar(total, lambda: sum(staging.read("progress"))):
            engine(lambda pipeline: build(pipeline, job, plan, staging))
    except Exception as error:
        if os.strerror(errno.ENOSPC) in str(error):  # Some runners bring back only the text.
            where = staging.folder.parent
            raise ProbstreamError(f"{where} is full; point TMPDIR at a larger disk") from None
        if not staging.failure:
            raise
