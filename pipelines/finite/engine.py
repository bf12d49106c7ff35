"""Run a finite pipeline on this machine."""

from __future__ import annotations

import os
from collections.abc import Callable

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner

from ..job import Job
from ..reading import Plan

_MAX_THREADS = 4
"""Arrow and numpy release the interpreter's lock, but the Python between their calls does not."""
_BYTES_PER_THREAD = 8_000_000


def run_locally(job: Job, plan: Plan, build: Callable[[beam.Pipeline], None]) -> None:
    # Left to itself, DirectRunner downloads Prism where it can, and so differs by machine.
    direct = job.runner == "DirectRunner"
    defaults = [f"--direct_num_workers={_threads(plan)}"] if direct else []
    options = PipelineOptions([*defaults, *job.beam_flags], save_main_session=False)
    pipeline = beam.Pipeline(FnApiRunner() if direct else None, options)
    build(pipeline)
    pipeline.run().wait_until_finish()


def _threads(plan: Plan) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    worthwhile = sum(split.size for split in plan.splits) // _BYTES_PER_THREAD
    return max(1, min(cores or 1, _MAX_THREADS, len(plan.splits), worthwhile))
