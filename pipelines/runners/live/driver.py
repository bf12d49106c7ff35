"""A live job on this machine: open its source, sinks and checkpoints, and run its pipeline."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ....transforms.summarize_events import SummarizeToPaneBatches
from ....windowing.events import Events
from ...errors import UsageError
from ...job.job import Job
from ...monitoring import serving
from ...results.record_counts import RecordCounts
from ...sinks.checks import check_sinks, warn_of_new_stores
from ...sinks.opening import Sinks
from ...sources.live.files.tailer import is_pipe
from ...sources.live.source import Source
from ...text import counted, say, timestamps
from ..intake import Intake
from .checkpoint_format import Checkpoint
from .checkpoints import CheckpointFolder
from .engine import LocalSink, LocalSource
from .loop import JobLoop
from .metrics import JobMetrics
from .read_ahead import ReadAhead


def run(job: Job) -> RecordCounts:
    if job.runner != "DirectRunner":
        raise UsageError(
            "Prism does not merge live sessions correctly, and forgets a window before its "
            "lateness has run out; leave out --runner to run on this machine, or use FlinkRunner"
        )
    source, sinks = Source.of(job), Sinks.of(job)
    check_sinks(sinks, [*job.inputs, *job.side_inputs])
    with timestamps(), contextlib.ExitStack() as stack:
        checkpoints = resumed = None
        if job.checkpoint is not None:
            checkpoints = CheckpointFolder(job, Path(job.checkpoint).expanduser())
            stack.callback(checkpoints.close)
            resumed, sinks = checkpoints.resumed, replace(sinks, offsets=checkpoints.offsets)
        if resumed and resumed.tally.used:
            warn_of_new_stores(job.output)
        reader = ReadAhead(source.open(position=resumed.position if resumed else b""))
        stack.callback(reader.close)
        intake = Intake(job, counts=resumed and resumed.tally)
        metrics = JobMetrics(reader.reader, intake.counts)
        if job.metrics is not None:
            stack.enter_context(serving(metrics, *job.metrics))
        panes = stack.enter_context(sinks.open_panes())
        rejects = stack.enter_context(sinks.open_rejects())
        sample = stack.enter_context(sinks.open_sample())
        sinks.offsets.note_unregistered()

        loop = JobLoop(job.settings, reader, intake, panes, rejects, sample, metrics, checkpoints)
        pipeline = _pipeline(job, loop)
        with _on_interrupt(loop.stop):
            for line in _introduction(job, resumed):
                say(line)
            pipeline.run().wait_until_finish()
        if loop.failure is not None:
            if intake.counts.read and not isinstance(loop.failure, BrokenPipeError):
                say(str(intake.counts))
            if checkpoints and not intake.counts.read and isinstance(loop.failure, UsageError):
                checkpoints.forget()  # The flags are at fault, and must be free to change.
            raise loop.failure
    intake.warn_of_unlisted_values()
    return intake.counts


def _pipeline(job: Job, loop: JobLoop) -> beam.Pipeline:
    """A checkpoint finds its state by the label of the step `Summarize`, at the top level."""
    pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(list(job.beam_flags)))
    settings = job.settings
    _ = (
        pipeline
        | LocalSource(loop, loop.between_polls).with_output_types(Events)
        | SummarizeToPaneBatches(settings.windows, settings.alerts, shards=1, **settings.summary)
        | LocalSink(loop.write)
    )
    return pipeline


def _introduction(job: Job, resumed: Checkpoint | None) -> Iterator[str]:
    """The opening lines: what the job does, and what a restart would do."""
    folder, pipes = job.checkpoint, any(map(is_pipe, job.inputs))
    on_stop = "writes the open windows" if folder is None else "saves a checkpoint"
    yield f"reading {', '.join(job.inputs)}; Ctrl-C {on_stop} and stops"
    if resumed:
        records = counted(resumed.tally.read, "record")
        yield f"resuming from the checkpoint in {folder}, after {records}"
    if folder is None:
        if job.start == "latest" or all(map(is_pipe, job.inputs)):
            outcome = "cannot replay what was read, and loses the open windows"
        else:
            outcome = "will replay the input, and write its windows again"
        yield f"note: without --checkpoint DIR, a restart {outcome}"
    elif pipes:
        yield (
            "note: a pipe cannot be read again, so a stop loses what waits in it, and a crash "
            "also what came since the last checkpoint; windows may then be short, or repeat"
        )


@contextlib.contextmanager
def _on_interrupt(stop: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM calls `stop`. A second one ends the process."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    first: float | None = None

    def handle(number: int, _frame: object) -> None:
        nonlocal first
        stop()
        if first is None:
            first = time.monotonic()
        elif time.monotonic() > first + 0.5:  # Wrappers such as `timeout` send each signal twice.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
