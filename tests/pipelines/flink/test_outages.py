"""A JobManager that misses some calls costs no job, and no savepoint."""

import itertools

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.runners.flink import driver
from probstream.pipelines.runners.flink.cluster.rest import RestError
from probstream.pipelines.runners.flink.cluster.running import RunningJob

pytestmark = pytest.mark.usefixtures("clock")

CALLS = 7
"""In a start, a stop and the tally, if none fails."""


class Flink:
    """Does all that it is asked. `lost` has the statuses that stand in for answers, by number."""

    url = "http://127.0.0.1:8081"

    def __init__(self, lost):
        self.state, self.tickets, self.lost, self.calls = "RUNNING", set(), lost, 0

    def call(self, path, body=None, method=None):
        answer = self._answer(path.removeprefix("/jobs/id"), body)
        self.calls += 1
        if self.calls in self.lost:
            raise RestError("no answer", self.lost[self.calls])
        return answer

    def job_states(self):
        return {"id": self.state}

    def _answer(self, path, body):
        if path == "/stop":
            self.state = "FINISHED"
            self.tickets.add(body["triggerId"])
            return {"request-id": body["triggerId"]}
        if path == "?mode=cancel" and self.state == "RUNNING":
            self.state = "CANCELED"
        latest = {
            "completed": {"id": 7, "external_path": "file:/chk-7"},
            "savepoint": {"id": 8, "external_path": "file:/saved"},
        }
        return {
            "": {"state": self.state, "vertices": [{"status": "RUNNING"}]},
            "/exceptions": {"exceptionHistory": {"entries": []}},
            "/checkpoints": {"counts": {"completed": 1}, "latest": latest},
            "/accumulators": {"user-task-accumulators": []},
        }.get(path, {"operation": {"location": "file:/saved"}})


def start_and_stop(flink):
    job = RunningJob(flink, "id")
    job.await_healthy(True, lambda: None)
    saved = driver._stop(job)
    job.counters()
    return saved


@pytest.mark.parametrize(
    "statuses", [[None], [500], [404], [503] * 200 + [404] * 10], ids=lambda s: f"{s[0]}x{len(s)}"
)
def test_any_call_may_fail_for_a_while(statuses, capsys):
    for first in range(1, CALLS + 1):
        flink = Flink(dict(enumerate(statuses, first)))
        assert start_and_stop(flink)
        assert flink.calls >= CALLS + len(statuses)
        assert (flink.state, len(flink.tickets)) == ("FINISHED", 1)
        assert "add --savepoint_path file:/saved\n" in capsys.readouterr().err


def test_a_cluster_that_stays_away_is_given_up(clock):
    with pytest.raises(ProbstreamError, match="no answer"):
        start_and_stop(Flink(dict.fromkeys(range(10_000))))
    assert 300 < clock.now < 302


def test_the_savepoint_is_named_though_the_cluster_then_goes(capsys):
    with pytest.raises(ProbstreamError, match="no answer"):
        start_and_stop(Flink(dict.fromkeys(range(6, 10_000))))
    assert "add --savepoint_path file:/saved\n" in capsys.readouterr().err


def test_a_savepoint_whose_ticket_is_forgotten_is_found_among_the_checkpoints(capsys):
    start_and_stop(Flink(dict.fromkeys(range(5, 37), 404)))
    assert "add --savepoint_path file:/saved\n" in capsys.readouterr().err


def test_an_embedded_flink_that_has_ended_is_not_waited_for(clock):
    def check(calls=itertools.count()):  # noqa: B008
        if next(calls):
            raise ProbstreamError("the job failed")

    with pytest.raises(ProbstreamError, match="the job failed"):
        RunningJob(Flink(dict.fromkeys(range(10_000))), "id").await_healthy(True, check)
    assert clock.now < 1


@pytest.mark.parametrize(("lost", "warned"), [(3, False), (10_000, True)])
def test_a_job_that_could_not_be_cancelled_is_pointed_out(lost, warned, capsys):
    RunningJob(Flink(dict.fromkeys(range(lost))), "id").cancel()
    assert ("job id may still be running" in capsys.readouterr().err) == warned
