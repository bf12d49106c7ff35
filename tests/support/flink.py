"""The local Flink cluster of `deploy/flink.sh`, and jobs on it."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import quote

import psutil
import pytest

from probstream.pipelines.runners.flink.cluster.rest import Cluster

from .cli import COMMAND
from .services import DEPLOY, need, wait_for

MASTER = f"127.0.0.1:{os.environ.get('PROBSTREAM_FLINK_PORT', 8081)}"
POOL = f"127.0.0.1:{os.environ.get('PROBSTREAM_POOL_PORT', 50000)}"
STATE = Path(
    os.environ.get("PROBSTREAM_STATE")
    or Path(os.environ.get("TMPDIR") or "/tmp", f"probstream-{os.getuid()}")
)
ON_FLINK = ["--runner", "FlinkRunner", "--flink_master", MASTER, "--environment_config", POOL]
PATIENCE = 300

rest = Cluster(MASTER).call


def script(*words, **variables):
    env = os.environ | {"PROBSTREAM_PYTHON": sys.executable}
    env |= {name: str(value) for name, value in variables.items()}
    return subprocess.run([DEPLOY / "flink.sh", *words], env=env, capture_output=True, text=True)


@pytest.fixture(scope="session")
def cluster():
    need("the local Flink cluster: run deploy/flink.sh up", script("status").returncode == 0)


def process(name):
    """One that flink.sh started: jobmanager, taskmanager-1, pool."""
    return psutil.Process(int((STATE / f"{name}.pid").read_text().split()[0]))


def listening_on(*roots):
    """The addresses that these processes, and those they started, listen on."""
    family = [one for root in roots for one in (root, *root.children(recursive=True))]
    sockets = [socket for one in family for socket in one.net_connections()]
    hosts = {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}
    return {host.removeprefix("::ffff:") for host in hosts}


class Run:
    """`probstream run` in the background. Leaving its block ends the command and its Flink job.

    On another cluster than the local one, `master` is the JobManager's address as the test sees it,
    and the job is left to that cluster's end. `prefix` is a command that runs the command.
    """

    def __init__(self, *words, master=MASTER, prefix=()):
        self._master = master
        self._log = tempfile.NamedTemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            [*prefix, *COMMAND, "run", *map(str, words)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=self._log,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        on_local = self._master == MASTER and MASTER in self.stderr
        if "submitted job" in self.stderr and on_local and not self.ended():
            rest(f"/jobs/{self.id}?mode=cancel", method="PATCH")
            wait_for(self.ended, "the job to be cancelled")
        self._log.close()

    @property
    def stderr(self):
        return Path(self._log.name).read_text()

    def says(self, pattern):
        def said():
            alive = self.process.poll() is None
            found = re.search(pattern, self.stderr)
            assert found or alive, self.stderr
            return found

        return wait_for(said, f"the command to say {pattern!r}", PATIENCE)

    def interrupt(self):
        self.process.send_signal(signal.SIGTERM)  # A shell's background jobs ignore SIGINT.
        return self.process.wait(PATIENCE)

    @property
    def id(self):
        return self.says(r"submitted job (\w+)")[1]

    def get(self, path=""):
        return Cluster(self._master).call(f"/jobs/{self.id}{path}")

    def ended(self):
        return self.get("/status")["status"] in ("FINISHED", "CANCELED", "FAILED")

    def taskmanagers(self):
        """The names, as `process` takes them, of those that run a task of this job."""
        vertices = [self.get(f"/vertices/{vertex['id']}") for vertex in self.get()["vertices"]]
        tasks = [task for vertex in vertices for task in vertex["subtasks"]]
        return {task["taskmanager-id"].rpartition("-")[0] for task in tasks}

    def next_checkpoint(self):
        """Wait for one that begins after this call."""
        begun = max((one["id"] for one in self.get("/checkpoints")["history"]), default=0)

        def completed():
            latest = self.get("/checkpoints")["latest"]["completed"]
            return latest if latest and latest["id"] > begun else None

        return wait_for(completed, "a checkpoint", PATIENCE)

    def counters(self):
        """Our counters in Flink's metrics, each summed over the subtasks."""
        totals = {}
        for vertex in self.get()["vertices"]:
            path = f"/vertices/{vertex['id']}/subtasks/metrics"
            for metric in self.get(path):
                if found := re.search(r"\.probstream_(\w+)$", metric["id"]):
                    for value in self.get(f"{path}?agg=sum&get={quote(metric['id'])}"):
                        totals[found[1]] = int(value["sum"])
        return totals
