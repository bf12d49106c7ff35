"""`probstream run` on unbounded input, on one machine."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ...transforms.summarize_events import SummarizeTables
from ...windowing.events import Events
from ..errors import UsageError
from ..job import Job
from ..outputs.checks import check_job, warn_of_new_stores
from ..outputs.opening import open_rejects
from ..outputs.panes import PaneWriter
from ..results.tally import Tally
from ..text import say, timestamps
from .adapters.local import Drain, Feed
from .adapters.read_ahead import ReadAhead
from .checkpoints import Checkpoints
from .ends import Ends
from .files.growing import is_pipe
from .metrics import Metrics, serving
from .snapshot import Snapshot
from .source import Source


def run(job: Job) -> Tally:
    if job.runner != "DirectRunner":
        raise UsageError(_refusal(job.runner))
    source = Source.of(job)
    check_job(job, job.inputs)
    with timestamps(), contextlib.ExitStack() as stack:
        checkpoints = None
        if job.unbounded.checkpoint is not None:
            checkpoints = Checkpoints(job, Path(job.unbounded.checkpoint).expanduser())
            stack.callback(checkpoints.close)
        resumed = checkpoints.resumed if checkpoints else None
        if resumed and resumed.tally.used:
            warn_of_new_stores(job.outputs)
        reader = ReadAhead(source.open(position=resumed.position if resumed else b""))
        stack.callback(reader.close)
        tally = resumed.tally if resumed else Tally()
        metrics = Metrics(reader.reader, tally)
        if job.unbounded.metrics is not None:
            stack.enter_context(serving(metrics, *job.unbounded.metrics))
        with checkpoints.marker.enlisting() if checkpoints else contextlib.nullcontext():
            writer = stack.enter_context(
                PaneWriter(
                    job.outputs, job.settings, job.format, job.kafka_config, alerts=job.alerts
                )
            )
            rejects = None
            if job.rejects is not None:
                rejects = open_rejects(job.rejects, live=True, kafka_config=job.kafka_config)
                stack.enter_context(rejects)
        ends = Ends(reader, writer, rejects, job.strict, tally, metrics, checkpoints)

        pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(job.beam_flags))
        summarize = SummarizeTables(
            job.settings.windows, job.settings.alerts, shards=1, **job.settings.summary
        )
        feed = Feed(ends, ends.at_rest).with_output_types(Events)
        _ = pipeline | feed | summarize | Drain(ends.write)
        with _on_interrupt(ends.stop):
            for line in _introduction(job, resumed):
                say(line)
            pipeline.run().wait_until_finish()
        if ends.failure is not None:
            if tally.read and not isinstance(ends.failure, BrokenPipeError):
                say(str(tally))
            if checkpoints and not tally.read and isinstance(ends.failure, UsageError):
                checkpoints.forget()  # The flags are at fault, and must be free to change.
            raise ends.failure
    return tally


def _introduction(job: Job, resumed: Snapshot | None) -> Iterator[str]:
    """What the job does, and what a restart would do."""
    folder, pipes = job.unbounded.checkpoint, any(map(is_pipe, job.inputs))
    on_stop = "writes the open windows" if folder is None else "saves a checkpoint"
    yield f"reading {', '.join(job.inputs)}; Ctrl-C {on_stop} and stops"
    if resumed:
        yield f"resuming from the checkpoint in {folder}, after {resumed.tally.read:,} records"
    if folder is None:
        if job.unbounded.start == "latest" or all(map(is_pipe, job.inputs)):
            outcome = "cannot replay what was read, and loses the open windows"
        else:
            outcome = "will replay the input, and write its windows again"
        yield f"note: without --checkpoint DIR, a restart {outcome}"
    elif pipes:
        yield (
            "note: a pipe cannot be read again, so a stop loses what waits in it, and a crash "
            "also what came since the last checkpoint; windows may then be short, or repeat"
        )


def _refusal(runner: str) -> str:
    reason = (
        "Prism does not merge live sessions correctly, and forgets a window before its lateness "
        "has run out"
        if "Prism" in runner
        else f"live input has not been made to work on {runner}"
    )
    return f"{reason}; leave out --runner to run on this machine, or use FlinkRunner"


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
