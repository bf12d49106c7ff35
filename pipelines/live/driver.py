"""`probstream run` on unbounded input, on one machine."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import apache_beam as beam
import numpy as np
from apache_beam.options.pipeline_options import PipelineOptions

from ...transforms.summarize_events import SummarizeTables
from ...windowing.events import Events
from ...windowing.pane import EARLY, Panes
from ..errors import UsageError
from ..job import Job
from ..outputs.checks import check_outputs
from ..outputs.opening import open_rejects
from ..outputs.panes import PaneWriter
from ..reading.items.batch import Batch
from ..results.output import Output
from ..results.tally import Reject, Tally
from ..text import say
from .adapters.local import Drain, Feed
from .adapters.read_ahead import ReadAhead
from .source import Source

_REMIND_EVERY = 60.0


def run(job: Job) -> Tally:
    if job.runner != "DirectRunner":
        raise UsageError(_refusal(job.runner))
    source = Source.of(job)
    check_outputs(
        job.outputs,
        job.settings,
        job.inputs,
        live=True,
        rejects=job.rejects,
        alerts=job.alerts,
        kafka_config=job.kafka_config,
    )
    with contextlib.ExitStack() as stack:
        reader = stack.enter_context(contextlib.closing(ReadAhead(source.open())))
        writer = stack.enter_context(
            PaneWriter(job.outputs, job.settings, job.format, job.kafka_config, alerts=job.alerts)
        )
        rejects = None
        if job.rejects is not None:
            rejects = open_rejects(job.rejects, live=True, kafka_config=job.kafka_config)
            stack.enter_context(rejects)
        ends = _Ends(reader, writer, rejects, job.strict)

        pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(job.beam_flags))
        summarize = SummarizeTables(
            job.settings.windows, job.settings.alerts, shards=1, **job.settings.summary
        )
        _ = pipeline | Feed(ends).with_output_types(Events) | summarize | Drain(ends.write)
        with _on_interrupt(ends.stop):
            say(f"reading {', '.join(job.inputs)}; Ctrl-C writes the open windows and stops")
            pipeline.run().wait_until_finish()
        if ends.failure is not None:
            if ends.tally.read and not isinstance(ends.failure, BrokenPipeError):
                say(str(ends.tally))
            raise ends.failure
    return ends.tally


def _refusal(runner: str) -> str:
    reason = (
        "Prism does not merge live sessions correctly, and forgets a window before its lateness "
        "has run out"
        if "Prism" in runner
        else f"live input has not been made to work on {runner}"
    )
    return f"{reason}; leave out --runner to run on this machine, or use FlinkRunner"


class _Ends:
    """Both ends of the pipeline, called from the engine's one thread.

    Failures stay here, because the engine would retry them and write rows twice. Stopping, for
    any reason, ends the input, which flushes every open window.
    """

    def __init__(
        self, reader: ReadAhead, writer: Output[Panes], rejects: Output[Reject] | None, strict: bool
    ) -> None:
        self._reader, self._writer, self._rejects, self._strict = reader, writer, rejects, strict
        self._stopped = False
        self._can_write = True
        self._notes: set[str] = set()
        self._remind_at = 0.0
        self.tally = Tally()
        self.failure: Exception | None = None

    def stop(self) -> None:
        self._stopped = True

    @property
    def watermark(self) -> int:
        return self._reader.watermark

    @property
    def finished(self) -> bool:
        return self._stopped or self._reader.finished

    def poll(self) -> list[Events]:
        events = []
        with self._stopping_on_failure():
            batches = self._reader.poll()
            events = [batch.events for batch in batches if len(batch.events)]
            self._account(batches)
        return events

    def write(self, panes: Sequence[Panes]) -> None:
        if self._can_write:
            self._can_write = False
            with self._stopping_on_failure():
                self._writer.write([self._marked(some) for some in panes])
                self._can_write = True

    def _marked(self, panes: Panes) -> Panes:
        cut_short = self._stopped & (panes.spans.ends > self.watermark)
        return Panes(panes.spans, np.where(cut_short, EARLY, panes.timings))

    def _account(self, batches: list[Batch]) -> None:
        for batch in batches:
            self.tally.add(batch.tally)
            for note in batch.notes:
                # Each new file brings the same notes, under its own name.
                if (gist := note.partition(": ")[2] or note) not in self._notes:
                    self._notes.add(gist)
                    say(note)
        if not (refused := [reject for batch in batches for reject in batch.rejects]):
            return
        if self._rejects is not None:
            self._rejects.write(refused)
        if self._strict:
            raise refused[0].as_error()
        # The closing tally may be weeks away.
        if time.monotonic() >= self._remind_at:
            self._remind_at = time.monotonic() + _REMIND_EVERY
            so_far = f"{self.tally.rejected:,} rejected and {self.tally.late:,} late so far"
            say(f"{so_far}, such as {refused[0].place}: {refused[0].reason}")

    @contextlib.contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failure = self.failure or error
            self.stop()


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
