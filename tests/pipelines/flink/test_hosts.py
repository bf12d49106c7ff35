"""One live job on four hosts, through a killed pool, a host that is cut off and a lost JobManager.

The hosts are a JobManager, two TaskManagers with a pool each, and the submitter. Kafka and
PostgreSQL are lent to each host's loopback, so workers that are cut off from Flink can still read
and write, and must do no harm. The job goes through the fixtures below in turn.
"""

import os
import re
import shutil
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from probstream.pipelines.runners.flink.cluster.rest import Cluster, RestError
from support.flink import PATIENCE, Run, script
from support.hosts import Network, kill
from support.ledger import WINDOWS, Ledger, assert_exact, settled
from support.services import KAFKA_PORT, POSTGRES_PORT, fresh_database, fresh_topics, need, wait_for

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(900)]

CONFIG = """
jobmanager.rpc.address: jobmanager
jobmanager.memory.process.size: 1400m
taskmanager.memory.process.size: 2g
taskmanager.memory.jvm-metaspace.size: 512m
taskmanager.numberOfTaskSlots: 2
web.submit.enable: false
io.tmp.dirs: {folder}
web.tmpdir: {folder}
env.java.opts.all: -XX:+UseSerialGC -XX:TieredStopAtLevel=1 {opens}
execution.checkpointing.dir: file://{folder}/shared/checkpoints
execution.checkpointing.savepoint-dir: file://{folder}/shared/savepoints
pekko.ask.timeout: 1min

# Shorter than Flink's own, so that each failure is noticed soon.
heartbeat.interval: 2s
heartbeat.timeout: 20s
slot.request.timeout: 15s
restart-strategy.type: exponential-delay
restart-strategy.exponential-delay.max-backoff: 3s
cluster.registration.max-timeout: 2000
cluster.registration.error-delay: 2000
"""


class Story:
    def __init__(self, stack, kafka, folder):
        fetched = script("fetch")
        assert fetched.returncode == 0, fetched.stderr
        self._stack, self._folder, self._home = stack, folder, Path(fetched.stdout.strip())
        self._input = stack.enter_context(fresh_topics(kafka))(2)
        self.ledger, self.store = Ledger(self._input), stack.enter_context(fresh_database())
        self._configure()

        self.network = network = stack.enter_context(Network(folder))
        self.leader, self.submitter = map(network.add_host, ("jobmanager", "submitter"))
        self.workers = [network.add_host(name) for name in ("left", "right")]
        self.submitter.run("mount", "-t", "tmpfs", "none", folder / "shared")  # It sees none of it.
        for host in (self.submitter, *self.workers):
            network.lend(KAFKA_PORT, host)
            network.lend(POSTGRES_PORT, host)
        self._master = network.publish(self.leader, 8081)

        self.start_jobmanager()
        self.pools = {}
        for host in self.workers:
            self._start_flink(host, "taskmanager")
            self.start_pool(host)

    def start_jobmanager(self):
        self.jobmanager = self._start_flink(self.leader, "jobmanager")

    def start_pool(self, host):
        module = "probstream.pipelines.flink.pool"
        self.pools[host] = host.start("pool", sys.executable, "-m", module)

    def python_workers(self):
        """The grandchildren of the pools."""
        children = [child for pool in self.pools.values() for child in pool.children()]
        forkers = [child for child in children if "fork_workers" in " ".join(child.cmdline())]
        return [worker for forker in forkers for worker in forker.children()]

    def submit(self, *more):
        """At parallelism 3, the job needs both hosts of two slots."""

        def ready():
            with suppress(RestError):
                return Cluster(self._master).call("/overview")["slots-available"] == 4

        wait_for(ready, "both TaskManagers", PATIENCE)
        self.job = Run(
            *(self._input, *WINDOWS["fixed"], "--delay=0", "--early=1s", "--output", self.store),
            *("--runner=FlinkRunner", "--flink_master=jobmanager:8081", "--parallelism=3"),
            *("--checkpointing_interval=5000", "--max_bundle_time_mills=1000"),
            *("--sdk_worker_parallelism=1", *more),
            master=self._master,
            prefix=self.submitter.prefix,
        )
        self._stack.enter_context(self.job).says("the job is running")

    def send_for_a_while(self):
        """So that some of what the store has is in no checkpoint."""
        for _ in range(10):
            self.ledger.send(90, 100)
            time.sleep(0.2)

    def recovered(self, closed_by=90):
        """The store and the exact answer, once the job takes checkpoints again."""
        self.job.next_checkpoint()
        # A store keeps its fullest pane, so only further records would bring a loss to light.
        self.ledger.send(90, 100)
        if closed_by > 100:
            self.ledger.send(closed_by, closed_by)
        answer = self.ledger.answer("fixed")
        return settled(self.store, answer, closed_by), answer

    def _configure(self):
        conf = shutil.copytree(self._home / "conf", self._folder / "conf")
        opens = " ".join(re.findall(r"--add-\S+", (conf / "config.yaml").read_text()))
        (conf / "config.yaml").write_text(CONFIG.format(folder=self._folder, opens=opens))
        (self._folder / "shared").mkdir()

    def _start_flink(self, host, kind):
        own = self._folder / host.name
        folders = {"FLINK_CONF_DIR": self._folder / "conf", "FLINK_LOG_DIR": own}
        command = self._home / "bin" / f"{kind}.sh", "start-foreground"
        return host.start(kind, *command, FLINK_PID_DIR=own, **folders)


@pytest.fixture(scope="module")
def story(kafka, tmp_path_factory):
    tools = all(map(shutil.which, ("ip", "unshare", "nsenter")))
    need("root, iproute2 and util-linux, for network namespaces", os.geteuid() == 0 and tools)
    with ExitStack() as stack:
        story = Story(stack, kafka, tmp_path_factory.mktemp("hosts"))
        story.ledger.send(20, 40)
        story.submit()
        yield story


@pytest.fixture(scope="module")
def without_a_pool(story):
    story.send_for_a_while()
    kill(story.pools[host := story.workers[0]])
    story.send_for_a_while()
    story.job.says("goes back to its last checkpoint")
    story.start_pool(host)
    return story.recovered()


def test_a_killed_pool_loses_nothing_and_doubles_nothing(story, without_a_pool):
    assert_exact(*without_a_pool)


@pytest.fixture(scope="module")
def cut_off(story, without_a_pool):
    story.send_for_a_while()
    story.network.cut_off(host := story.workers[1])
    story.send_for_a_while()
    story.job.says("has lost a TaskManager|too few free slots")
    said = story.job.stderr
    story.network.connect(host)
    return *story.recovered(), said


def test_a_host_that_is_cut_off_loses_nothing_and_doubles_nothing(story, cut_off):
    rows, answer, said = cut_off
    assert_exact(rows, answer)
    assert "stopped answering" in said
    assert f"has lost a TaskManager on {story.workers[1].address}" in said


@pytest.fixture(scope="module")
def without_a_jobmanager(story, cut_off):
    """Resume as the command advises."""
    story.send_for_a_while()
    kill(story.jobmanager)
    story.send_for_a_while()
    story.start_jobmanager()
    named = Path(story.job.says(r"is gone.* --savepoint_path file:(\S+)")[1])
    assert story.job.process.wait(PATIENCE) == 1
    complete = [file.parent for file in named.parent.glob("chk-*/_metadata")]
    highest = max(complete, key=lambda folder: int(folder.name.removeprefix("chk-")))
    story.submit("--savepoint_path", named if named in complete else highest)
    return story.recovered(closed_by=190)


def test_a_job_resumes_exactly_after_its_jobmanager_is_killed(story, without_a_jobmanager):
    assert_exact(*without_a_jobmanager)
    assert story.job.get("/checkpoints")["counts"]["restored"]


def test_no_worker_outlives_the_jobs(story, without_a_jobmanager):
    assert story.python_workers()
    assert story.job.interrupt() == 0
    wait_for(lambda: not story.python_workers(), "the workers to end", 60)
