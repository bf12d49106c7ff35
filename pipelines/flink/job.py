"""`probstream run --runner FlinkRunner`."""

from __future__ import annotations

import dataclasses
import glob
import shlex
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from apache_beam import Pipeline

from .. import finite, reading
from ..errors import ProbstreamError, UsageError
from ..job import Job
from ..live.files import is_pipe
from ..live.source import Source
from ..live.splittable import Seed
from ..outputs import check_outputs, is_local
from ..outputs.targets import kind_of, path_of
from ..tally import Tally
from ..text import say
from .causes import explain
from .delivery import Direct, Relay
from .running import RunningJob
from .site import Build, Site
from .stages import COUNTS, build_finite, build_live

_SHARED = "write to postgresql:// or kafka://"


def run(job: Job) -> Tally | None:
    """A live job has no closing tally: its counts are in Flink's metrics."""
    job = dataclasses.replace(job, inputs=[_anchored(name) for name in job.inputs])
    return _run_live(job) if job.live else _run_finite(job)


def _run_live(job: Job) -> None:
    if pipes := [name for name in job.inputs if "://" not in name and is_pipe(name)]:
        raise UsageError(
            f"Flink goes back in its input after a failure, which the pipe {pipes[0]} cannot do; "
            "read Kafka or files, or leave out --runner"
        )
    source = Source.of(job)
    lone = [name for name in _local_targets(job) if kind_of(name, otherwise="jsonl") != "sqlite"]
    if lone and job.args.detach:
        raise UsageError(f"with --detach nothing is left to write {_spoken(lone[0])}; {_SHARED}")
    site = Site(job)
    _check_reach(job, site)
    _check_outputs(job, job.inputs)
    _preview(source)

    with ExitStack() as stack:
        delivery, check = _direct(job), lambda: None
        if lone:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="probstream-"))
            relay = Relay(delivery, Path(folder))
            stack.enter_context(relay.serving())
            delivery, check = relay.delivery, relay.check
        submission = site.submit(lambda pipeline: build_live(pipeline, job, source, delivery))
        running, server = stack.enter_context(submission)
        if not site.embedded:
            server.close()
        try:
            running.await_healthy(site.options["checkpointing_interval"] > 0)
        finally:
            check()
        if job.args.detach:
            say("the job is running, and goes on without this command")
            return
        try:
            say("the job is running; Ctrl-C stops it")
            running.follow(check)
        except KeyboardInterrupt:
            _stop(running)


def _stop(running: RunningJob) -> None:
    say("stopping the job; another Ctrl-C cancels it")
    if savepoint := running.stop():
        say(f"to go on from here, add --savepoint_path {shlex.quote(savepoint)}")
    else:
        running.cancel()
        say("cancelled the job without a savepoint, so its open windows were not kept")


def _preview(source: Source) -> None:
    """Read a little here, so that the columns are named, or found missing, before any work."""
    source.shards()
    with closing(source.open()) as reader:
        notes = [note for batch in reader.poll(1.0) for note in batch.notes]
    for note in dict.fromkeys(notes):
        say(note)


def _run_finite(job: Job) -> Tally:
    site = Site(job)
    _check_reach(job, site)
    piped = [name for name in job.inputs if "://" not in name and is_pipe(name)]
    if piped and not site.here:
        raise UsageError("workers on other machines cannot read this command's pipe; name a file")
    if piped or _local_targets(job):
        # The job of one machine, where results pass through a temporary folder.
        return finite.run(job, lambda _job, _plan, build: _complete(site, build))

    with tempfile.TemporaryDirectory(prefix="probstream-") as folder:
        timed = job.settings.windows.timed
        plan = reading.plan(job.inputs, job.read, need_time=timed, spool=Path(folder))
        _check_outputs(job, plan.files)
        for note in plan.notes:
            say(note)
        counts: dict[str, int] = {}
        _complete(site, lambda pipeline: build_finite(pipeline, job, plan, _direct(job)), counts)
    say(f"wrote {counts.get('panes_written', 0):,} results")
    return Tally(*(counts.get(f"records_{name}", 0) for name in COUNTS))


def _complete(site: Site, build: Build, counts: dict[str, int] | None = None) -> None:
    def checked(pipeline: Pipeline) -> None:
        _ = pipeline | "Check workers" >> Seed([])
        build(pipeline)

    with site.submit(checked) as (_, server):
        while (outcome := server.outcome()) is None:
            time.sleep(0.5)
        if outcome:
            raise ProbstreamError(f"the job failed: {explain(outcome)}")
        if counts is not None:
            counts |= server.counters()


def _check_reach(job: Job, site: Site) -> None:
    if not site.here and (local := _local_targets(job)):
        raise UsageError(
            f"the cluster runs on other machines, which cannot write {_spoken(local[0])} on this "
            f"one; {_SHARED}"
        )


def _check_outputs(job: Job, inputs: list[str]) -> None:
    config = job.kafka_config
    check_outputs(
        job.outputs, job.settings, inputs, job.live, rejects=job.rejects, kafka_config=config
    )


def _local_targets(job: Job) -> list[str]:
    return [name for name in (*job.outputs, job.rejects) if name is not None and is_local(name)]


def _spoken(target: str) -> str:
    return "standard output" if target == "-" else target


def _direct(job: Job) -> Direct:
    def anchored(target: str) -> str:
        return str(path_of(target).absolute()) if target != "-" and is_local(target) else target

    rejects = job.rejects and anchored(job.rejects)
    outputs = [anchored(target) for target in job.outputs]
    return Direct(outputs, rejects, job.settings, job.format, job.kafka_config)


def _anchored(name: str) -> str:
    """An input's path from the root, since workers have another current folder."""
    if name == "-" or "://" in name:
        return name
    is_glob = glob.has_magic(name) and not Path(name).exists()
    return str(Path(glob.escape(str(Path.cwd())) if is_glob else Path.cwd(), name))
