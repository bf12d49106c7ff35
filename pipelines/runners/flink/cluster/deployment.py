"""Where a job runs: on a cluster, or in a Flink embedded in the job server."""

import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import apache_beam as beam

from ....errors import UsageError
from ....flink import pool
from ....flink.jar import FLINK_VERSION
from ....job.job import Job
from ....text import say
from .. import options
from . import preflight
from .rest import Cluster
from .running import RunningJob, ignore_repeated_signal
from .server import EMBEDDED, JobServer, free_port

Build = Callable[[beam.Pipeline], None]
"""Adds a job's steps to an empty pipeline."""


class Deployment:
    """The Flink that a job will run on, and the job's final `options`.

    The constructor checks the cluster and the options. Nothing is started before `submit`.
    """

    def __init__(self, job: Job) -> None:
        given = options.given(job.beam_flags)
        master = given.get("flink_master", EMBEDDED).strip()
        self._verbose, self._start_timeout = job.verbose, job.start_timeout
        self.embedded = master in (EMBEDDED, "[auto]")
        self._cluster = Cluster(f"127.0.0.1:{free_port()}" if self.embedded else master)
        preflight.check_java(given)
        if self.embedded:
            derived = {
                "flink_version": FLINK_VERSION,
                "parallelism": 1,
                "sdk_worker_parallelism": given.get("parallelism", 1),
                "environment_type": "LOOPBACK",
            }
        else:
            derived = preflight.check_cluster(self._cluster, given, job.live)
            derived["environment_type"] = "EXTERNAL"
        master = EMBEDDED if self.embedded else self._cluster.address
        self.options: options.BeamOptions = (
            options.defaults(job) | derived | given | {"flink_master": master}
        )
        options.check(job, self.options)

        self.is_local = self.embedded or self._cluster.is_local()
        """Whether the workers see this machine's files."""
        self._own_workers = self.options["environment_type"] == "LOOPBACK"
        if self._own_workers and not self.is_local:
            raise UsageError(
                "LOOPBACK workers would run on this machine, and the cluster is on others; "
                "leave out --environment_type"
            )
        if job.detach and (self.embedded or self._own_workers):
            raise UsageError(
                "--detach needs a cluster and its workers, which outlive this command; "
                "pass --flink_master HOST:8081, and no --environment_type LOOPBACK"
            )

    @contextmanager
    def submit(self, build: Build) -> Iterator[tuple[RunningJob, JobServer]]:
        """Build and submit the job, and yield its handles. It is cancelled if the block fails."""
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="probstream-")))
            chosen = dict(self.options)
            if self._own_workers:
                address = stack.enter_context(pool.worker_pool(quiet=not self._verbose))
                chosen |= {"environment_type": "EXTERNAL", "environment_config": address}
            elif chosen["environment_type"] == "EXTERNAL" and "environment_options" not in chosen:
                chosen.setdefault("environment_config", f"localhost:{pool.PORT}")

            running = RunningJob(self._cluster, uuid.uuid4().hex, self._start_timeout)
            flink = {"$internal.pipeline.job-id": running.id}
            flink |= self._embedded_settings(folder) if self.embedded else {}
            server = stack.enter_context(closing(JobServer(chosen, flink, folder, self._verbose)))
            pipeline = beam.Pipeline("PortableRunner", options.for_python(chosen))
            build(pipeline)
            try:
                server.submit(pipeline)
                running.await_accepted(server)
                say(f"submitted job {running.id}: {running.page}")
                yield running, server
            except BaseException as error:
                if isinstance(error, KeyboardInterrupt):
                    ignore_repeated_signal()
                server.close()  # First, or it might yet submit what we have just cancelled.
                if not self.embedded:
                    running.cancel()
                raise

    def _embedded_settings(self, folder: Path) -> dict[str, Any]:
        """Keep the embedded Flink on loopback, and give it long time-outs for busy machines."""
        settings = {
            "jobmanager.bind-host": "127.0.0.1",
            "taskmanager.bind-host": "127.0.0.1",
            "rest.address": "127.0.0.1",
            "rest.bind-address": "127.0.0.1",
            "rest.bind-port": self._cluster.address.rpartition(":")[2],
            "web.submit.enable": False,
            "execution.checkpointing.dir": (folder / "checkpoints").as_uri(),
            "heartbeat.timeout": "5min",
            "pekko.ask.timeout": "2min",
        }
        if path := self.options.get("savepoint_path"):
            settings["execution.state-recovery.path"] = path
        return settings
