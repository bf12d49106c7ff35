"""A submitted job on a cluster that is slow, or loses a part. A stand-in answers for Flink."""

import uuid
from types import SimpleNamespace

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.job.job import Job
from probstream.pipelines.runners.finite.steps import plan_job
from probstream.pipelines.runners.flink.cluster import deployment, preflight
from probstream.pipelines.runners.flink.cluster.diagnostics import explain
from probstream.pipelines.runners.flink.cluster.rest import Cluster
from probstream.pipelines.runners.flink.cluster.running import RunningJob
from probstream.pipelines.runners.intake import Intake
from probstream.pipelines.sources.finite.splits import read_split

pytestmark = pytest.mark.usefixtures("clock")


@pytest.fixture
def submit(flink, monkeypatch):
    """Submit the job "id" through a job server that does nothing but report `outcome()`."""
    monkeypatch.setattr(uuid, "uuid4", lambda: SimpleNamespace(hex="id"))
    monkeypatch.setattr(preflight, "check_java", lambda _: None)

    def submit(outcome, **options):
        server = SimpleNamespace(submit=lambda _: None, close=lambda: None, outcome=outcome)
        monkeypatch.setattr(deployment, "JobServer", lambda *_: server)
        job = Job(inputs=("in.csv",), beam_flags=(f"--flink_master={flink.master}",), **options)
        with deployment.Deployment(job).submit(lambda _: None):
            pass

    return submit


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("arrives_at", [0, 3, 25])
def test_a_job_that_arrives_after_the_interrupt_is_cancelled(flink, clock, submit, arrives_at):
    statuses = []

    def cancel():
        statuses.append(202 if clock.now >= arrives_at else 404)
        return statuses[-1]

    flink.pages["/jobs/id?mode=cancel"] = cancel
    with pytest.raises(KeyboardInterrupt):
        submit(interrupt)
    assert statuses.count(202) == 1
    assert clock.now < arrives_at + 1


def test_a_job_that_never_arrives_is_not_watched_for_ever(clock, submit, capsys):
    with pytest.raises(KeyboardInterrupt):
        submit(interrupt)
    assert 30 < clock.now < 31
    assert "may still be running" not in capsys.readouterr().err


def test_a_job_that_was_refused_is_not_watched_for(clock, submit):
    with pytest.raises(ProbstreamError, match="did not start"):
        submit(lambda: "a.Refusal")
    assert clock.now == 0


def test_the_limit_on_starting_is_an_option(clock, submit):
    with pytest.raises(ProbstreamError, match=r"waited 5 s for Flink .* raise --start-timeout"):
        submit(lambda: None, start_timeout="5s")
    assert 35 < clock.now < 37


@pytest.fixture
def follow(flink, clock):
    """Follow a healthy job, and replace some pages at each of the seconds in `changes`."""
    checkpoint = {"id": 7, "external_path": "file:/data/id/chk-7"}
    flink.pages |= {
        "/jobs/id/status": {"status": "RUNNING"},
        "/jobs/id/exceptions": {"exceptionHistory": {"entries": []}},
        "/jobs/id/checkpoints": {"latest": {"completed": checkpoint}},
    }

    def follow(changes):
        job = RunningJob(Cluster(flink.master), "id")
        with pytest.raises(ProbstreamError) as failure:
            job.follow(lambda: flink.pages.update(changes.get(clock.now, {})))
        return str(failure.value)

    return follow


@pytest.mark.parametrize("status", [404, 500])
def test_a_job_that_a_new_jobmanager_lacks_is_gone(follow, clock, status):
    said = follow({2: {"/jobs/id/checkpoints": 503}, 40: {"/jobs/id/checkpoints": status}})
    assert said.startswith("job id is gone")
    assert "--savepoint_path file:/data/id/chk-7 " in said
    assert "_metadata" in said
    assert clock.now < 60


@pytest.mark.parametrize(
    "reason",
    [
        {"/jobs": {"jobs": [{"id": "id", "status": "RUNNING"}]}},
        {"/jobmanager/config": [{"key": "high-availability.type", "value": "zookeeper"}]},
    ],
    ids=["listed", "high-availability"],
)
def test_a_job_that_may_come_back_is_not_called_gone(follow, clock, reason):
    said = follow({2: {"/jobs/id/checkpoints": 500} | reason})
    assert said.startswith("lost sight of job id")
    assert "--savepoint_path file:/data/id/chk-7 " in said
    assert clock.now > 300


def test_a_job_that_is_lost_while_it_stops_is_gone(flink):
    with pytest.raises(ProbstreamError, match=r"job id is gone.*no checkpoint of it was seen"):
        RunningJob(Cluster(flink.master), "id").stop()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, "the cluster has too few free slots"),
        ({"/taskmanagers": {"taskmanagers": []}}, "has lost a TaskManager on far.invalid"),
    ],
)
def test_slots_that_went_with_a_host_are_blamed_on_it(follow, change, cause):
    entry = {"timestamp": 1, "stacktrace": "a.NoResourceAvailableException: Could not acquire"}
    failed = {
        "/jobs/id/status": {"status": "FAILED"},
        "/jobs/id/exceptions": {"exceptionHistory": {"entries": [entry]}},
    }
    assert cause in follow({2: failed | change})


@pytest.mark.parametrize("lines", [1, 100_000], ids=["small", "large"])
def test_a_file_that_only_the_submitter_has(tmp_path, lines):
    (path := tmp_path / "in.csv").write_text("value,prob\n" + "1,0.5\n" * lines)
    job = Job(inputs=(str(path),))
    plan = plan_job(job, Intake(job), tmp_path)
    path.unlink()
    with pytest.raises(ProbstreamError) as failure:
        list(read_split(plan.splits[0]))
    trace = failure.exconly() + " [while running 'Read']"
    assert explain(trace).startswith(f"a worker cannot find {path}, which this machine had")
