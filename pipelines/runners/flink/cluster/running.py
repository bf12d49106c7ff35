"""A job that has been submitted: wait for it to start, follow it, stop it."""

import shlex
import time
import uuid
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from ....errors import ProbstreamError
from ....job.options import START_TIMEOUT
from ....text import say
from ..counters import Totals, totals
from .diagnostics import NO_SLOTS, explain, is_final
from .rest import Cluster, RestError
from .server import JobServer

_POLL_SECONDS = 0.5
_STOP_SECONDS = 600
_ARRIVAL_SECONDS = 30
"""How long Flink may take to list a job whose upload is complete."""
_OUTAGE_SECONDS = 300
"""How long a JobManager may be unreachable, as when a standby takes over."""
_FAULT_SECONDS = 15
"""How long a reachable JobManager may answer with errors, as while it recovers its jobs."""
_UNKNOWN_JOB, _ENDED_JOB = 404, 409
"""The HTTP statuses with which Flink refuses to cancel a job."""
_ENDED = ("FINISHED", "CANCELED", "FAILED")


class RunningJob:
    """Controls the job with this id through the cluster's REST API. `page` is its web page.

    Each of `await_accepted` and `await_healthy` waits for up to `start_timeout` seconds.
    """

    def __init__(self, cluster: Cluster, id: str, start_timeout: float = START_TIMEOUT) -> None:
        self.id = id
        self.page = f"{cluster.url}/#/job/running/{id}/overview"
        self._cluster, self._start_timeout = cluster, start_timeout
        self._reported = 0  # The timestamp of the last exception that was reported.
        self._in_transit = False  # Whether the job server has the job, and Flink may not yet.
        self._hosts: Counter[str] = Counter()  # The TaskManagers' hosts when following began.
        self._checkpoint: str | None = None  # The path of the newest one that was seen.

    def await_accepted(self, server: JobServer) -> None:
        """Wait until Flink has the job. Raise if the job server reports a failure first."""

        def accepted() -> bool:
            if outcome := server.outcome():
                self._in_transit = False
                raise ProbstreamError(f"the job did not start: {explain(outcome)}")
            with suppress(RestError):  # An embedded Flink is not up yet, or no longer.
                if self._cluster.job_states().get(self.id) not in (None, "INITIALIZING", "FAILED"):
                    return True
            return outcome is not None

        self._in_transit = True
        self._await_start(accepted, "Flink to accept the job")
        self._in_transit = False

    def await_healthy(self, checkpoints: bool, check: Callable[[], None]) -> None:
        """Wait until all tasks run and, with `checkpoints`, the first checkpoint completes.

        A checkpoint shows that the workers have read. Flink would restart for ever a job that
        cannot work, so any failure before then is final. `check` is called on each poll, and may
        raise.
        """

        def healthy() -> bool:
            check()
            job = self._call("")
            if causes := self._new_causes():
                raise ProbstreamError(f"the job did not start: {causes[0]}")
            if job["state"] in _ENDED:
                raise ProbstreamError(f"the job was {job['state'].lower()} before it had started")
            if not all(vertex["status"] == "RUNNING" for vertex in job["vertices"]):
                return False
            if not checkpoints:
                return True
            report = self._checkpoints()
            if report["counts"]["completed"]:
                return True
            if "expired" in str(report["latest"]["failed"]):
                raise ProbstreamError(f"the job's first checkpoint timed out; see {self.page}")
            if not report["counts"]["total"]:
                with suppress(RestError):  # Ask for it, since the interval may be long.
                    self._call("/checkpoints", {})
            return False

        self._await_start(lambda: self._with_retry(healthy), "the job's first checkpoint")

    def follow(self, check: Callable[[], None]) -> None:
        """Report each restart, until the job is stopped or `check` raises."""
        seen_at = unreachable_at = time.monotonic()
        while True:
            check()
            try:
                self._hosts = self._hosts or Counter(self._cluster.hosts())
                self._checkpoints()
                state, causes = self._call("/status")["status"], self._new_causes()
                seen_at = time.monotonic()
            except RestError as error:
                now = time.monotonic()
                unreachable_at = now if error.is_outage else unreachable_at
                if now > max(seen_at, unreachable_at) + _FAULT_SECONDS:
                    self._raise_if_forgotten()
                if now > seen_at + _OUTAGE_SECONDS:
                    raise ProbstreamError(
                        f"lost sight of job {self.id}: {error}; it may still be running, and if "
                        f"it is not, {self._how_to_resume()}"
                    ) from None
                state, causes = None, []
            if state == "FAILED" or any(map(is_final, causes)):
                raise ProbstreamError(f"the job failed: {causes[-1] if causes else self.page}")
            for cause in causes:
                say(f"the job goes back to its last checkpoint: {cause}")
            if state == "CANCELED":
                raise ProbstreamError("the job was cancelled on the cluster")
            if state == "FINISHED":
                self.await_end()
                return
            time.sleep(2 * _POLL_SECONDS)

    def stop(self) -> str | None:
        """Stop with a savepoint and give its path, or None if the cluster has no place for one."""
        # With our own trigger id, a request that is retried takes only one savepoint.
        request = {"drain": False, "triggerId": uuid.uuid4().hex}
        try:
            trigger_id = self._call_with_retry("/stop", request)["request-id"]
            page = f"/savepoints/{trigger_id}"
            done = _wait(lambda: self._call_with_retry(page).get("operation"), "the savepoint")
        except RestError as error:  # A new leader does not know the old one's trigger ids.
            if error.is_outage:
                raise
            return None
        if "location" not in done:
            say(f"no savepoint was taken: {explain(done['failure-cause']['stack-trace'])}")
        return done.get("location")

    def cancel(self) -> None:
        """Cancel the job without a savepoint. Harmless if it has ended, or never began."""
        # Flink starts a job that was uploaded whole, even if its job server has died since.
        arrival = time.monotonic() + _ARRIVAL_SECONDS * self._in_transit
        try:
            if self._in_transit:
                say(f"watching for up to {_ARRIVAL_SECONDS} s, to cancel the job if it arrives")
            while not self._cancel_if_known() and time.monotonic() < arrival:
                time.sleep(_POLL_SECONDS)
        except RestError as error:
            say(f"warning: job {self.id} may still be running: {error}")
        except KeyboardInterrupt:
            say(f"warning: job {self.id} may still be running; see {self.page}")
            raise

    def await_end(self) -> None:
        # Not `/status`, which runs ahead of the cached view that the other pages are drawn from.
        _wait(lambda: self._call_with_retry("")["state"] in _ENDED, "the job to end")

    def last_checkpoint(self) -> str | None:
        """The path of the newest checkpoint or savepoint; None if there is none on storage."""
        with suppress(RestError):
            self._with_retry(self._checkpoints)
            return self._checkpoint

    def counters(self) -> Totals | None:
        """A stopped job's counters since it last began or restarted; None if Flink has none."""
        for accumulator in self._call_with_retry("/accumulators")["user-task-accumulators"]:
            if accumulator["name"] == "__metricscontainers":
                return totals(accumulator["value"])
        return None

    def _new_causes(self) -> list[str]:
        """Explain the failures since the last call, oldest first."""
        entries = self._call("/exceptions")["exceptionHistory"]["entries"]
        new = [entry for entry in reversed(entries) if entry["timestamp"] > self._reported]
        self._reported = max([self._reported, *(entry["timestamp"] for entry in new)])
        causes = [explain(entry["stacktrace"]) for entry in new]
        return [self._why_no_slots() if cause == NO_SLOTS else cause for cause in causes]

    def _why_no_slots(self) -> str:
        """Name the hosts that have left, since the job had enough slots when it started."""
        with suppress(RestError):
            if lost := self._hosts - Counter(self._cluster.hosts()):
                return (
                    f"the cluster has lost a TaskManager on {' and on '.join(lost)}, and the rest "
                    "have too few slots; restart it or mend its network, or start another"
                )
        return NO_SLOTS

    def _checkpoints(self) -> Any:
        """Flink's report of the job's checkpoints. The newest one's path is remembered."""
        report = self._call("/checkpoints")
        taken = filter(None, map(report["latest"].get, ("completed", "savepoint", "restored")))
        path = max(taken, key=lambda one: one["id"], default={}).get("external_path", "")
        self._checkpoint = path if ":/" in path else self._checkpoint
        return report

    def _raise_if_forgotten(self) -> None:
        """Raise if the JobManager does not know the job, and has no way to recover it."""
        with suppress(RestError):
            if self.id not in self._cluster.job_states() and not self._cluster.recovers_jobs():
                raise ProbstreamError(
                    f"job {self.id} is gone, because its JobManager was restarted and has no high "
                    f"availability; {self._how_to_resume()}"
                ) from None

    def _how_to_resume(self) -> str:
        """Advice for a job that Flink cannot be asked about. It deletes superseded checkpoints."""
        if self._checkpoint is None:
            return "submit it again; no checkpoint of it was seen on storage"
        return (
            f"go on from its last complete checkpoint with --savepoint_path "
            f"{shlex.quote(self._checkpoint)} (if a later one has replaced that, take the job's "
            "highest chk-N folder that holds a _metadata file; one without it is incomplete)"
        )

    def _cancel_if_known(self) -> bool:
        """Cancel the job unless it has ended, and return whether Flink knows it."""
        path, refusals = f"/jobs/{self.id}?mode=cancel", (_UNKNOWN_JOB, _ENDED_JOB)
        try:
            _retry(lambda: self._cluster.call(path, method="PATCH"), _FAULT_SECONDS, refusals)
        except RestError as error:
            if error.status not in refusals:
                raise
            return error.status == _ENDED_JOB
        return True

    def _await_start(self, condition: Callable[[], Any], what: str) -> None:
        _wait(condition, what, self._start_timeout, "see Flink's own log, or raise --start-timeout")

    def _call(self, path: str, body: object = None) -> Any:
        return self._cluster.call(f"/jobs/{self.id}{path}", body)

    def _call_with_retry(self, path: str, body: object = None) -> Any:
        return self._with_retry(lambda: self._call(path, body))

    def _with_retry(self, request: Callable[[], Any]) -> Any:
        try:
            return _retry(request, _OUTAGE_SECONDS)
        except RestError as error:
            if not error.is_outage:
                self._raise_if_forgotten()
            raise


def ignore_repeated_signal() -> None:
    """Wait out the second of two signals, since wrappers such as `timeout` send each twice."""
    with suppress(KeyboardInterrupt):
        time.sleep(0.3)


def _retry(request: Callable[[], Any], outage: float, final: Collection[int] = (400,)) -> Any:
    """Call `request` until it succeeds, since giving up costs the user a job or its savepoint.

    It raises on an HTTP status in `final`, after `outage` seconds in all, or when a reachable
    JobManager has answered with errors for `_FAULT_SECONDS`.
    """
    began = away = time.monotonic()
    while True:
        try:
            return request()
        except RestError as error:
            now = time.monotonic()
            away = now if error.is_outage else away
            if error.status in final or now > min(began + outage, away + _FAULT_SECONDS):
                raise
        time.sleep(_POLL_SECONDS)


def _wait(
    condition: Callable[[], Any],
    what: str,
    seconds: float = _STOP_SECONDS,
    fix: str = "see Flink's own log",
) -> Any:
    """Poll `condition` and return its first true value. `what` names it if time runs out."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise ProbstreamError(f"waited {seconds:g} s for {what}; {fix}")
        time.sleep(_POLL_SECONDS)
    return value
