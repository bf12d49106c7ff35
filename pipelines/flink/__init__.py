"""The job on Apache Flink. Importing this package is quick; `run` loads Beam."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..job import Job
    from ..tally import Tally


def run(job: Job) -> Tally | None:
    from . import job as engine

    return engine.run(job)
