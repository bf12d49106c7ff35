"""A job on a cluster of Flink 1.20, whose savepoint then resumes on the local one."""

from contextlib import contextmanager

import pytest

from support.cli import Outcome
from support.flink import ON_FLINK, Run, script
from support.ledger import WINDOWS, Ledger, assert_exact, settled
from support.services import free_ports

pytestmark = [pytest.mark.flink, pytest.mark.timeout(900)]


@contextmanager
def older_cluster(folder):
    """Yield the addresses of its JobManager and of its pool."""
    rest, rpc, pool = free_ports(3)
    variables = {
        "PROBSTREAM_FLINK_VERSION": "1.20.5",
        "PROBSTREAM_STATE": folder,
        "PROBSTREAM_FLINK_PORT": rest,
        "PROBSTREAM_FLINK_RPC_PORT": rpc,
        "PROBSTREAM_POOL_PORT": pool,
        "PROBSTREAM_TASKMANAGERS": 1,
    }
    try:
        started = script("up", "alone", **variables)
        assert started.returncode == 0, started.stderr
        yield f"127.0.0.1:{rest}", f"127.0.0.1:{pool}"
    finally:
        script("down", **variables)


def test_a_job_runs_on_it_and_moves_to_the_newer(cluster, topic, postgres, tmp_path):
    ledger = Ledger(url := topic(2))
    job_flags = url, *WINDOWS["fixed"], "-o", postgres, "--delay=0", "--early=1s", "--parallelism=1"
    ledger.send(20, 40)
    ledger.send(90, 100)
    with older_cluster(tmp_path) as (master, pool):
        there = f"--flink_master={master}", f"--environment_config={pool}", "--flink_version=1.20"
        with Run(*job_flags, "--runner=FlinkRunner", *there, master=master) as job:
            job.says("the job is running")
            answer = ledger.answer("fixed")
            assert_exact(settled(postgres, answer, closed_by=90), answer)
            assert job.interrupt() == 0
            savepoint = job.says(r"--savepoint_path (\S+)")[1]

    earlier = len(ledger.records)
    ledger.send(100, 110, keys="abc")
    ledger.send(190, 190)
    with Run(*job_flags, *ON_FLINK, "--savepoint_path", savepoint) as job:
        job.says("the job is running")
        answer = ledger.answer("fixed")
        assert_exact(settled(postgres, answer, closed_by=190), answer)
        assert job.interrupt() == 0
        assert Outcome(0, "", job.stderr).tally["used"] == len(ledger.records) - earlier
