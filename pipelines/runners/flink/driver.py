"""A job on Flink, from the submitting process: check it, submit it, follow it and stop it."""

from __future__ import annotations

import glob
import re
import shlex
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from apache_beam import Pipeline

from ...addresses.targets import STANDARD_ERROR, STORES, is_local, kind_of, path_of
from ...errors import ProbstreamError, UsageError
from ...job.job import Job
from ...results.estimator import MIXED_VALUES
from ...results.record_counts import RecordCounts
from ...sinks.checks import check_sinks, warn_of_new_stores
from ...sinks.opening import Sinks
from ...sources.files.listing import local_path
from ...sources.finite.splits import read_split
from ...sources.live.files.tailer import is_pipe
from ...sources.live.source import Source
from ...text import counted, redact, say
from ..finite import driver as finite_driver
from ..finite.steps import plan_job
from ..intake import Intake
from .cluster.deployment import Build, Deployment
from .cluster.diagnostics import explain
from .cluster.rest import is_loopback
from .cluster.running import RunningJob, ignore_repeated_signal
from .counters import MIXED, PANES, Totals, tally_of
from .graph import build_finite, build_live
from .relay import Relay
from .splittable import CreateAndCheckWorkers

_SHARED = "write to postgresql:// or kafka://"
_HOST = re.compile(r"[\w+]+://(?:[^/]*@)?(\[.*?\]|[^/:,?]+)")


def run(job: Job) -> RecordCounts | None:
    """Run the job and return its counts. A live job has none unless it ends with a savepoint."""
    job = replace(job, inputs=tuple(map(_absolute_input, job.inputs)))
    return _run_live(job) if job.live else _run_finite(job)


def _run_live(job: Job) -> RecordCounts | None:
    if pipes := _pipes(job):
        raise UsageError(
            f"Flink goes back in its input after a failure, which the pipe {pipes[0]} cannot do; "
            "read Kafka or files, or leave out --runner"
        )
    if job.checkpoint or job.metrics:
        raise UsageError(
            "--checkpoint and --metrics are for a job on one machine; leave them out, since "
            "Flink keeps its own checkpoints and serves the job's metrics"
        )
    source = Source.of(job)
    deployment = Deployment(job)
    job = _with_reachable_alerts(job, deployment)
    relayed = [name for name in _local_targets(job) if kind_of(name, otherwise="jsonl") != "sqlite"]
    if relayed and job.detach:
        raise UsageError(f"with --detach nothing is left to write {_spoken(relayed[0])}; {_SHARED}")
    _check_reach(job, deployment)
    check_sinks(Sinks.of(job), [*job.inputs, *job.side_inputs])
    if deployment.options.get("savepoint_path"):
        warn_of_new_stores(job.output)
    _preview(job, source)

    with ExitStack() as stack:
        sinks, check = _worker_sinks(job), lambda: None
        if relayed:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="probstream-"))
            relay = Relay(sinks, Path(folder))
            stack.enter_context(relay.serving())
            sinks, check = relay.for_workers, relay.check
        running, server = stack.enter_context(
            deployment.submit(
                lambda pipeline: build_live(pipeline, job, source, sinks, deployment.options)
            )
        )
        if not deployment.embedded:
            server.close()

        def check_all() -> None:
            check()
            # An embedded Flink's web page ends with the job.
            if deployment.embedded and (outcome := server.outcome()):
                raise ProbstreamError(f"the job failed: {explain(outcome)}")

        try:
            running.await_healthy(deployment.options["checkpointing_interval"] > 0, check_all)
        finally:
            check()
        if job.detach:
            say("the job is running, and goes on without this command")
            return None

        try:
            say("the job is running; Ctrl-C stops it")
            running.follow(check_all)
            say("the job was stopped on the cluster")
        except KeyboardInterrupt:
            if deployment.embedded:
                say("stopped; without a cluster there is no savepoint, so open windows are lost")
                return None
            if not _stop(running):
                return None
        if (counts := running.counters()) is None:
            return None
        say("since the job last began or restarted:")
        return tally_of(counts)


def _stop(running: RunningJob) -> bool:
    """Stop the job, and return whether it could take a savepoint."""
    ignore_repeated_signal()
    say("stopping the job; another Ctrl-C cancels it")
    if not (savepoint := running.stop()):
        say("cancelling the job without a savepoint")
        running.cancel()
    try:
        running.await_end()
    finally:  # Whatever becomes of the cluster, a savepoint is there.
        if savepoint:
            _say_how_to_resume(savepoint)
    if not savepoint and (checkpoint := running.last_checkpoint()):
        _say_how_to_resume(checkpoint)
    return savepoint is not None


def _say_how_to_resume(path: str) -> None:
    say(f"to go on from here, add --savepoint_path {shlex.quote(path)}")


def _preview(job: Job, source: Source) -> None:
    """Read a little here, so that the input's notes and warnings come before any work."""
    source.shards()
    intake = Intake(replace(job, strict=False))
    with closing(source.open()) as reader:
        for batch in reader.poll(1.0):
            intake.admit(batch)
    intake.warn_so_far()


def _run_finite(job: Job) -> RecordCounts:
    deployment = Deployment(job)
    job = _with_reachable_alerts(job, deployment)
    _check_reach(job, deployment)
    piped = _pipes(job)
    if piped and not deployment.is_local:
        raise UsageError("workers on other machines cannot read this command's pipe; name a file")
    if piped or _local_targets(job):  # Results then pass through this machine's temporary folder.
        return finite_driver.run(job, partial(_complete, deployment))

    with tempfile.TemporaryDirectory(prefix="probstream-") as folder:
        intake = Intake(replace(job, strict=False))
        plan = plan_job(job, intake, Path(folder))
        # Only counters come back from the workers, and they cannot say which values were listed.
        for batch in islice((batch for split in plan.splits for batch in read_split(split)), 1):
            intake.admit(batch)
        intake.warn_of_unlisted_values(so_far=True)
        sinks = _worker_sinks(job)
        counts = _complete(deployment, lambda pipeline: build_finite(pipeline, job, plan, sinks))
    say(f"wrote {counted(counts.get(PANES, 0), 'result')}")
    if mixed := counts.get(MIXED):
        say(f"warning: {mixed:,} of them hold{'s' * (mixed == 1)} {MIXED_VALUES}")
    return tally_of(counts)


def _complete(deployment: Deployment, build: Build) -> Totals:
    """Run a finite pipeline to its end, and return its counters."""

    def checked(pipeline: Pipeline) -> None:
        _ = pipeline | "Check workers" >> CreateAndCheckWorkers([])
        build(pipeline)

    with deployment.submit(checked) as (_, server):
        while (outcome := server.outcome()) is None:
            time.sleep(0.5)
        if outcome:
            raise ProbstreamError(f"the job failed: {explain(outcome)}")
        return server.counters()


def _with_reachable_alerts(job: Job, deployment: Deployment) -> Job:
    """Leave the alerts to the results' store, if they cannot reach our standard error."""
    stores = [target for target in job.output if kind_of(target) in STORES]
    if not (job.alert and stores) or job.alerts or (deployment.is_local and not job.detach):
        return job
    say(
        f"note: alerts are not printed; the table probstream_alerts of {redact(stores[0])} has them"
    )
    return replace(job, alerts=stores[0])


def _check_reach(job: Job, deployment: Deployment) -> None:
    """Refuse local sinks, and warn of loopback addresses, if the workers are on other machines."""
    if deployment.is_local:
        return
    if here := _local_targets(job):
        raise UsageError(
            f"the cluster runs on other machines, which cannot write {_spoken(here[0])} on this "
            f"one; {_SHARED}"
        )
    if job.live and (files := [name for name in job.inputs if "://" not in name]):
        say(
            f"warning: the workers follow their own {files[0]}, so every host needs it at that path"
        )
    for name in dict.fromkeys((*job.inputs, *Sinks.of(job).targets)):
        if (host := _HOST.match(name)) and is_loopback(host[1].strip("[]")):
            say(f"warning: to the cluster's workers, {name} is their own machine and not this one")


def _pipes(job: Job) -> list[str]:
    return [name for name in job.inputs if "://" not in name and is_pipe(name)]


def _local_targets(job: Job) -> list[str]:
    return [name for name in Sinks.of(job).targets if is_local(name)]


def _spoken(target: str) -> str:
    return {"-": "standard output", STANDARD_ERROR: "alerts to standard error"}.get(target, target)


def _worker_sinks(job: Job) -> Sinks:
    """The job's sinks with absolute paths, since workers have another current folder."""

    def absolute(target: str) -> str:
        return str(path_of(target).absolute()) if target != "-" and is_local(target) else target

    sinks = Sinks.of(job)
    return replace(
        sinks,
        outputs=[absolute(target) for target in sinks.outputs],
        rejects=sinks.rejects and absolute(sinks.rejects),
        alerts=sinks.alerts and absolute(sinks.alerts),
    )


def _absolute_input(name: str) -> str:
    """An input's path from the root, since workers have another current folder."""
    if name == "-" or "://" in name:
        return name
    path = local_path(name)
    is_glob = glob.has_magic(name) and not path.exists()
    return str(Path(glob.escape(str(Path.cwd())) if is_glob else Path.cwd(), path))
