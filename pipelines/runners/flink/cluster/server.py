"""Beam's job server: a Java process that turns a pipeline into a Flink job and submits it."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.portability.api import beam_job_api_pb2 as messages
from apache_beam.portability.api import beam_job_api_pb2_grpc as services
from apache_beam.runners.portability.portable_runner import JobServiceHandle, PortableRunner
from apache_beam.utils.subprocess_server import JavaJarServer

from ....errors import ProbstreamError, UsageError
from ....flink.jar import job_server_jar
from ....flink.loopback import loopback_flags
from ..counters import Totals, totals
from ..options import BeamOptions, for_python

EMBEDDED = "[local]"

_START_SECONDS = 300
# The packages under `java.` that are opened to reflection, which Flink needs on Java 17.
_OPENED_PACKAGES = ("lang", "net", "io", "nio", "util", "util.concurrent", "util.concurrent.atomic")

# The shell starts a watcher and then becomes Java. The watcher kills the process group when
# standard input closes, which happens however this process dies.
_EXIT_WITH_PARENT = 'exec 3<&0; (read -r _ <&3; kill -KILL 0) & exec "$@"'


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as held:
        return held.getsockname()[1]


class JobServer:
    """Runs the job server on loopback. A job that it has handed to a cluster outlives `close`."""

    def __init__(
        self, options: BeamOptions, flink: dict[str, Any], folder: Path, verbose: bool
    ) -> None:
        """`flink` is configuration for Flink's client, or for the embedded cluster."""
        self._options, self._log, self._job = options, folder / "job-server.log", ""
        port = free_port()
        command = [
            *_java(options, folder),
            *("-jar", _jar(options), "--flink-master", options["flink_master"]),
            *("--flink-conf-dir", _configure(flink, options.get("flink_conf_dir"), folder)),
            *("--artifacts-dir", folder / "artifacts", "--job-host", "127.0.0.1"),
            *("--job-port", port, "--artifact-port", 0, "--expansion-port", 0),
        ]
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                ["sh", "-c", _EXIT_WITH_PARENT, "sh", *map(str, command)],
                stdin=subprocess.PIPE,
                stdout=sys.stderr if verbose else log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        quick = [("grpc.max_reconnect_backoff_ms", 200), ("grpc.enable_http_proxy", 0)]
        self._channel = grpc.insecure_channel(f"127.0.0.1:{port}", quick)
        self._service: Any = services.JobServiceStub(self._channel)

    def submit(self, pipeline: beam.Pipeline) -> None:
        """Hand the pipeline to the job server. This returns before Flink has the job."""
        proto = PortableRunner.get_proto_pipeline(pipeline, pipeline.options)
        self._await_start()
        handle = _RawOptionsHandle(self._service, self._options)
        try:
            prepared = handle.prepare(proto)
            staging = prepared.artifact_staging_endpoint.url
            handle.stage(proto, staging, prepared.staging_session_token)
            request = messages.RunJobRequest(preparation_id=prepared.preparation_id)
            self._job = self._service.Run(request).job_id
        except grpc.RpcError as error:
            raise self._failure(error) from None

    def outcome(self) -> str | None:
        """None while the job goes on, "" once it has succeeded, or else why it did not."""
        try:
            state = self._service.GetState(messages.GetJobStateRequest(job_id=self._job)).state
            if state == messages.JobState.DONE:
                return ""
            if state not in (messages.JobState.FAILED, messages.JobState.CANCELLED):
                return None
            stream = self._service.GetMessageStream(messages.JobMessagesRequest(job_id=self._job))
            # The whole stack trace comes first, and then its last cause again.
            texts = (answer.message_response.message_text for answer in stream)
            return next(filter(None, texts), "it was cancelled")
        except grpc.RpcError as error:
            raise self._failure(error) from None

    def counters(self) -> Totals:
        """The counters of a job that has succeeded."""
        request = messages.GetJobMetricsRequest(job_id=self._job)
        return totals(self._service.GetJobMetrics(request))

    def close(self) -> None:
        self._channel.close()
        if self._process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
        if self._process.stdin is not None:
            self._process.stdin.close()
        self._process.wait()

    def _await_start(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while True:
            try:
                self._service.GetJobs(messages.GetJobsRequest(), timeout=1, wait_for_ready=True)
                return
            except grpc.RpcError as error:
                if self._process.poll() is not None or time.monotonic() > deadline:
                    raise self._failure(error) from None

    def _failure(self, error: Any) -> ProbstreamError:
        """The error for a failed call, with the last line of the server's log if it has died."""
        cause = error.details()
        if self._process.poll() is not None:
            log = self._log.read_text(errors="replace")
            if "UnsupportedClassVersionError" in log:
                return ProbstreamError("this Java is too old for Beam's job server; use Java 17")
            lines = [line for line in log.splitlines() if line.strip() and line[0] != "\t"]
            cause = lines[-1] if lines else f"it ended with code {self._process.returncode}"
        return ProbstreamError(f"Beam's job server failed: {cause} (--verbose shows its log)")


class _RawOptionsHandle(JobServiceHandle):
    """Sends the options unparsed, because Beam's parser cannot turn off a Java-side switch."""

    def __init__(self, service: Any, options: BeamOptions) -> None:
        super().__init__(service, for_python(options))
        self._all = self.options.get_all_options(drop_default=True) | options
        self._all.pop("flink_conf_dir", None)  # It would win over our copy of it.

    def get_pipeline_options(self) -> Any:
        return self.encode_pipeline_options(self._all)


def _java(options: BeamOptions, folder: Path) -> list[str]:
    """The command that starts Java, with its flags."""
    flags = [f"--add-opens=java.base/java.{package}=ALL-UNNAMED" for package in _OPENED_PACKAGES]
    flags += [f"-Djava.io.tmpdir={folder}", "-XX:+UseSerialGC", "-XX:-UsePerfData"]
    if options["flink_master"] != EMBEDDED:
        flags.append("-XX:TieredStopAtLevel=1")  # It lives for seconds.
    java = options.get("job_server_java_launcher", "java")
    return [java, *flags, *loopback_flags(java), *options.get("job_server_jvm_properties", [])]


def _jar(options: BeamOptions) -> str:
    """The local path of the job server's jar: the user's, or else the cached one."""
    named = options.get("flink_job_server_jar")
    if named is None:
        return str(job_server_jar(options["flink_version"]))
    if "://" not in named and not Path(named).is_file():
        raise UsageError(f"--flink_job_server_jar: there is no file {named}")
    try:
        return JavaJarServer.local_jar(named)
    except (OSError, RuntimeError, ValueError) as error:
        raise ProbstreamError(f"cannot fetch --flink_job_server_jar {named}: {error}") from None


def _configure(settings: dict[str, Any], user_dir: str | None, folder: Path) -> Path:
    """Make a Flink configuration folder: the user's file, if any, plus the settings it lacks."""
    target = folder / "conf"
    target.mkdir()
    names = ("flink-conf.yaml", "config.yaml")
    file = target / names[-1]
    if user_dir is not None:
        found = next((path for name in names if (path := Path(user_dir, name)).is_file()), None)
        if found is None:
            raise UsageError(f"--flink_conf_dir: there is no config.yaml in {user_dir}")
        file = Path(shutil.copyfile(found, target / found.name))
    text = file.read_text() if file.exists() else ""
    to_text = json.dumps if file.name == "config.yaml" else str
    lines = [f"{key}: {to_text(value)}" for key, value in settings.items() if f"{key}:" not in text]
    file.write_text("\n".join([text, *lines, ""]))
    return target
