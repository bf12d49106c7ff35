"""Checks before a job is submitted, for faults on which Flink itself would wait or retry."""

import shutil
import time

from apache_beam.options.pipeline_options import FlinkRunnerOptions
from apache_beam.version import __version__ as beam_version

from ....errors import ProbstreamError, UsageError
from ....text import say
from ..options import BeamOptions
from .rest import Cluster, RestError

_SLOT_SECONDS = 5.0
"""How long to wait for free slots: a job that has just stopped releases its own a moment later."""
_ELASTIC = ("kubernetes-session", "yarn-session")
"""Clusters that start TaskManagers when a job needs them."""


def check_java(options: BeamOptions) -> None:
    java = options.get("job_server_java_launcher", "java")
    if shutil.which(java) is None:
        raise ProbstreamError(
            f"submitting to Flink needs Java, and {java!r} was not found; install Java 17 "
            "(on Debian: apt-get install default-jre-headless) or pass --job_server_java_launcher"
        )


def check_cluster(cluster: Cluster, given: BeamOptions, live: bool) -> BeamOptions:
    """Check the cluster's version and free slots, and return the options that follow from it."""
    version = _version(cluster, given.get("flink_version"))
    settings = cluster.settings()
    parallelism = given.get("parallelism") or int(settings.get("parallelism.default", 1))
    if settings.get("execution.target") not in _ELASTIC:
        _check_slots(cluster, parallelism)
    durable = {"execution.checkpointing.dir", "state.checkpoints.dir"} & settings.keys()
    if live and not durable and "state_backend_storage_path" not in given:
        say(
            "warning: the cluster has no execution.checkpointing.dir, so checkpoints stay in the "
            "JobManager's memory and fail beyond 5 MB; set it to storage that all its machines see"
        )
    slots = int(settings.get("taskmanager.numberOfTaskSlots", 1))
    slots = max((manager["slotsNumber"] for manager in cluster.taskmanagers()), default=slots)
    return {
        "flink_version": version,
        "parallelism": parallelism,
        # Otherwise one Python process, and so one core, serves all the slots of a TaskManager.
        "sdk_worker_parallelism": min(slots, parallelism),
    }


def _version(cluster: Cluster, wanted: str | None) -> str:
    """The cluster's version, such as "1.20". Beam must support it, and `wanted` must agree."""
    fix = "--flink_master takes the address of the JobManager's web page"
    try:
        found = cluster.call("/config")["flink-version"]
    except RestError as error:
        raise ProbstreamError(f"{error}; is the cluster up? {fix}") from None
    except (KeyError, TypeError):
        raise ProbstreamError(f"{cluster.url} is not a Flink cluster; {fix}") from None
    version = ".".join(found.split(".")[:2]).removesuffix("-SNAPSHOT")
    if version not in (known := FlinkRunnerOptions.PUBLISHED_FLINK_VERSIONS):
        raise ProbstreamError(
            f"{cluster.url} runs Flink {found}, and Beam {beam_version} needs one of "
            f"{', '.join(known)}; probstream is tested on 1.20 and 2.1"
        )
    if wanted not in (None, version):
        raise UsageError(
            f"--flink_version is {wanted}, but {cluster.url} runs Flink {found}; leave the flag out"
        )
    return version


def _check_slots(cluster: Cluster, parallelism: int) -> None:
    deadline = time.monotonic() + _SLOT_SECONDS
    while (overview := cluster.call("/overview"))["slots-available"] < parallelism:
        free, total = overview["slots-available"], overview["slots-total"]
        if total < parallelism or time.monotonic() > deadline:
            fixes = ["start more TaskManagers"]
            fixes += ["stop another job"] * (total >= parallelism)
            fixes += [f"pass --parallelism {free}"] * (free > 0)
            raise ProbstreamError(
                f"the job needs {parallelism} free slots, and {cluster.url} has {free} free of "
                f"{total}; {', or '.join(fixes)}"
            )
        time.sleep(0.5)
