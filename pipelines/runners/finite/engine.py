"""Run a finite pipeline on this machine."""

from __future__ import annotations

from collections.abc import Callable

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner

from ...job.job import Job
from ...sources.finite.planning import ScanPlan
from .workers import threads


def run_locally(job: Job, plan: ScanPlan, build: Callable[[beam.Pipeline], None]) -> None:
    # Left to itself, DirectRunner downloads Prism where it can, and so differs by machine.
    direct = job.runner == "DirectRunner"
    defaults = [f"--direct_num_workers={threads(plan)}"] if direct else []
    options = PipelineOptions([*defaults, *job.beam_flags], save_main_session=False)
    pipeline = beam.Pipeline(FnApiRunner() if direct else None, options)
    build(pipeline)
    pipeline.run().wait_until_finish()
