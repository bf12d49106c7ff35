"""A job that has been submitted: wait for it to start, follow it, stop it."""

import time
import uuid
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from ....errors import ProbstreamError
from ....text import say
from ..counters import Totals, totals
from .diagnostics import explain, is_final
from .rest import Cluster, RestError
from .server import JobServer

_POLL_SECONDS = 0.5
_START_SECONDS = 600
_OUTAGE_SECONDS = 300
"""How long a JobManager may be unreachable, as when a standby takes over."""
_FAULT_SECONDS = 15
"""How long a reachable JobManager may answer with errors, as while it recovers its jobs."""
_GONE = (404, 409)
"""The HTTP statuses for cancelling a job that does not exist, or has ended."""
_ENDED = ("FINISHED", "CANCELED", "FAILED")


class RunningJob:
    """Controls the job with this id through the cluster's REST API. `page` is its web page."""

    def __init__(self, cluster: Cluster, id: str) -> None:
        self.id = id
        self.page = f"{cluster.url}/#/job/running/{id}/overview"
        self._cluster = cluster
        self._reported = 0  # The timestamp of the last exception that was reported.

    def await_accepted(self, server: JobServer) -> None:
        """Wait until Flink has the job. Raise if the job server reports a failure first."""

        def accepted() -> bool:
            if outcome := server.outcome():
                raise ProbstreamError(f"the job did not start: {explain(outcome)}")
            with suppress(RestError):  # An embedded Flink is not up yet, or no longer.
                states = {job["id"]: job["status"] for job in self._cluster.call("/jobs")["jobs"]}
                if states.get(self.id) not in (None, "INITIALIZING", "FAILED"):
                    return True
            return outcome is not None

        _wait(accepted, "Flink to accept the job")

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
            report = self._call("/checkpoints")
            if report["counts"]["completed"]:
                return True
            if "expired" in str(report["latest"]["failed"]):
                raise ProbstreamError(f"the job's first checkpoint timed out; see {self.page}")
            if not report["counts"]["total"]:
                with suppress(RestError):  # Ask for it, since the interval may be long.
                    self._call("/checkpoints", {})
            return False

        _wait(lambda: _retry(healthy, _OUTAGE_SECONDS), "the job's first checkpoint")

    def follow(self, check: Callable[[], None]) -> None:
        """Report each restart, until the job is stopped or `check` raises."""
        seen_at = time.monotonic()
        while True:
            check()
            try:
                state, causes = self._call("/status")["status"], self._new_causes()
                seen_at = time.monotonic()
            except RestError as error:
                if time.monotonic() > seen_at + _OUTAGE_SECONDS:
                    raise ProbstreamError(f"lost sight of job {self.id}: {error}") from None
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
        path = f"/jobs/{self.id}?mode=cancel"
        try:
            _retry(lambda: self._cluster.call(path, method="PATCH"), _FAULT_SECONDS, _GONE)
        except RestError as error:
            if error.status not in _GONE:
                say(f"warning: job {self.id} may still be running: {error}")

    def await_end(self) -> None:
        # Not `/status`, which runs ahead of the cached view that the other pages are drawn from.
        _wait(lambda: self._call_with_retry("")["state"] in _ENDED, "the job to end")

    def last_checkpoint(self) -> str | None:
        """The path of the newest checkpoint or savepoint; None if there is none on storage."""
        with suppress(RestError):
            latest = self._call_with_retry("/checkpoints")["latest"]
            taken = filter(None, map(latest.get, ("completed", "savepoint", "restored")))
            path = max(taken, key=lambda one: one["id"], default={}).get("external_path", "")
            return path if ":/" in path else None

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
        return [explain(entry["stacktrace"]) for entry in new]

    def _call(self, path: str, body: object = None) -> Any:
        return self._cluster.call(f"/jobs/{self.id}{path}", body)

    def _call_with_retry(self, path: str, body: object = None) -> Any:
        return _retry(lambda: self._call(path, body), _OUTAGE_SECONDS)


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


def _wait(condition: Callable[[], Any], what: str) -> Any:
    """Poll `condition` and return its first true value. `what` names it if time runs out."""
    deadline = time.monotonic() + _START_SECONDS
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise ProbstreamError(f"waited {_START_SECONDS} s for {what}; see Flink's own log")
        time.sleep(_POLL_SECONDS)
    return value
