"""A job that cannot work ends with its cause, and leaves nothing restarting on the cluster."""

import json
import re
import subprocess
import sys

import pytest

from support.cli import call
from support.flink import ON_FLINK, rest
from support.ledger import Ledger
from support.services import free_ports, wait_for

pytestmark = [pytest.mark.flink, pytest.mark.timeout(600)]

POOL_WITHOUT_PROBSTREAM = """
import sys
from concurrent.futures import ThreadPoolExecutor
import grpc
from apache_beam.portability.api import beam_fn_api_pb2_grpc as services
from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer as Pool

sys.modules["probstream"] = None
server = grpc.server(ThreadPoolExecutor(2))
services.add_BeamFnExternalWorkerPoolServicer_to_server(Pool(), server)
port = server.add_insecure_port("127.0.0.1:0")
server.start()
print(port, flush=True)
server.wait_for_termination()
"""


@pytest.fixture
def fail(cluster, tmp_path):
    path = tmp_path / "in.jsonl"
    path.write_text("".join(f"{json.dumps(r)}\n" for r in Ledger().draw(20, 40)) + "{broken\n")

    def fail(*words):
        live = path, "--follow", "--window=1h", "--parallelism=1", "--checkpointing_interval=1000"
        outcome = call("run", *live, *ON_FLINK, *words)
        assert outcome.code == 1, outcome.stderr
        assert "Traceback" not in outcome.stderr
        if job := re.search(r"submitted job (\w+)", outcome.stderr):
            ended = "CANCELED", "FAILED"
            wait_for(lambda: rest(f"/jobs/{job[1]}/status")["status"] in ended, "the job to end")
        return outcome.stderr

    return fail


def test_no_worker_pool(fail):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    assert f"no worker pool answers at {address}" in fail("--environment_config", address)


def test_workers_without_probstream(fail):
    command = [sys.executable, "-c", POOL_WITHOUT_PROBSTREAM]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as pool:
        try:
            said = fail(f"--environment_config=127.0.0.1:{int(pool.stdout.readline())}")
        finally:
            pool.kill()
    assert "the workers' Python has no probstream" in said


def test_a_savepoint_that_is_not_there(fail, tmp_path):
    path = tmp_path / "gone"
    assert f"there is no savepoint at {path}" in fail("--savepoint_path", path)


def test_strict_stops_at_the_first_bad_record(fail):
    assert re.search(r"in.jsonl:25: .* \(stopped by --strict\)\n", fail("--strict"))
