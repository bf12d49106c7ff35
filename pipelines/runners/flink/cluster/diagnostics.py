"""Turn one of Flink's stack traces into a sentence that names the cause and the fix."""

import re

_POOL = "python -m probstream.pipelines.flink.pool"
NO_SLOTS = "the cluster has too few free slots; start more TaskManagers, or lower --parallelism"

# A pattern in the trace → the message, which may use its groups. The first match wins.
_KNOWN = {
    # The submitter has read the file before any worker tries to.
    r"errors\.(?:Probstream|Usage)Error: cannot read (.+?): No such file or directory": (
        r"a worker cannot find \1, which this machine had; give the input files the same path on "
        "every worker, or put them in an object store"
    ),
    r"errors\.(?:Probstream|Usage)Error: (.+?)(?: \[while running .*)?$": r"\1",
    r"No module named 'probstream": (
        "the workers' Python has no probstream; install it beside every TaskManager, and start "
        f"the pool there with `{_POOL}`"
    ),
    r"No module named '([\w.]+)'": (
        r"the workers' Python has no module \1; install the same probstream, with its "
        "dependencies, beside every TaskManager"
    ),
    r"(?s)ExternalEnvironmentFactory.*Connection refused: [^\s/]*/?(\S+)": (
        rf"no worker pool answers at \1 beside a TaskManager; start one there with `{_POOL}`, "
        "or give its address as --environment_config"
    ),
    r"No client connected within timeout": (
        "a Python worker could not load the job, most likely for want of the same probstream as "
        "here; the log of its pool has the cause"
    ),
    r"[Hh]eartbeat of TaskManager with id (\S+?)(?:\(\S*\))? +timed out": (
        r"the TaskManager \1 stopped answering; its host is down, cut off or overloaded"
    ),
    r"NoResourceAvailableException": NO_SLOTS,
    r"Cannot find (?:checkpoint or savepoint file/directory|meta data file '_metadata' in "
    r"directory) '(.*?)'": (
        r"there is no savepoint at \1; --savepoint_path takes a path that the JobManager can read"
    ),
    r"Cannot map checkpoint/savepoint state": (
        "the savepoint is from a job of another shape; resume with the same kind of windows"
    ),
    r"Max parallelism mismatch.*max parallelism (\d+) to": (
        r"the savepoint needs --max_parallelism \1"
    ),
    # A TaskManager uses gRPC only with its workers. The text depends on when the worker died.
    r"Multiplexer hanging up|Logging client failed|SDK Harness connection lost|call already "
    r"(?:half-)?closed|StatusRuntimeException: (?:CANCELLED|UNAVAILABLE)": (
        "a Python worker ended, perhaps killed for its memory; the log of its pool may say why"
    ),
}

_PYTHON_ERROR = re.compile(r"^[\w.]+(?:Error|Exception): .*", re.MULTILINE)
_JAVA_CAUSE = re.compile(r"^Caused by: (.*)", re.MULTILINE)


def explain(trace: str) -> str:
    """The message for a known failure, or else the last Python error or the deepest Java cause."""
    for pattern, message in _KNOWN.items():
        if found := re.search(pattern, trace, re.MULTILINE):
            return found.expand(message)
    _, python, rest = trace.rpartition("Traceback (most recent call last)")
    if python and (found := _PYTHON_ERROR.search(rest)):
        return found[0]
    return [trace.strip().partition("\n")[0], *_JAVA_CAUSE.findall(trace)][-1]


def is_final(cause: str) -> bool:
    """Whether `--strict` caused this failure, so that the job must not restart after it."""
    return cause.endswith("(stopped by --strict)")
