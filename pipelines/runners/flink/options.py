"""The user's Beam options, over the defaults that make this job work on Flink."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions

from ...errors import UsageError
from ...job.job import Job
from .java_options import JAVA_FLAGS

BeamOptions = dict[str, Any]

_LIVE: BeamOptions = {
    "streaming": True,
    "checkpointing_interval": 10_000,
    # Without it a job with checkpoints shows RUNNING and never reads a record.
    "finish_bundle_before_checkpointing": True,
    # A shard is read again, and the watermark moves, only when a bundle ends.
    "max_bundle_time_mills": 200,
    # Fixed for the life of a savepoint; many parallelisms divide it evenly.
    "max_parallelism": 120,
    # What is chained depends on the parallelism, and a savepoint finds its state by the chains.
    "operator_chaining": False,
    # However a job ends, its last checkpoint is there to resume from.
    "externalized_checkpoints_enabled": True,
    "retain_externalized_checkpoints_on_cancellation": True,
}

_REFUSED = {
    "flink_submit_uber_jar": "it can lose --savepoint_path",
    "job_endpoint": "probstream starts the job server itself",
}


def given(flags: Sequence[str]) -> BeamOptions:
    """The options that the user set. `flags` come as `--name=value` or `--switch`."""
    options: BeamOptions = {}
    python = [flag for flag in flags if flag.partition("=")[0] not in JAVA_FLAGS]
    for flag in flags:
        name, assigned, text = flag.partition("=")
        if name in JAVA_FLAGS:
            options[name[2:]] = _convert(name, text if assigned else "true")
    parsed = PipelineOptions(python)
    options |= parsed.get_all_options(drop_default=True)
    # A flag that repeats Beam's default must still override ours.
    named = {flag[2:].partition("=")[0] for flag in python}
    options |= {name: value for name, value in parsed.get_all_options().items() if name in named}
    options.pop("runner", None)

    for name, reason in _REFUSED.items():
        if name in options:
            raise UsageError(f"--{name} is not supported, because {reason}; leave it out")
    if options.get("parallelism", 1) < 1:
        raise UsageError(f"--parallelism must be at least 1, found {options['parallelism']}")
    return options


def defaults(job: Job) -> BeamOptions:
    common = {"job_name": _name(job.inputs), "save_main_session": False}
    return common | _LIVE if job.live else common


def check(job: Job, options: BeamOptions) -> None:
    """Refuse the combinations that Flink would take, and then hang on or get wrong."""
    saving = options.get("checkpointing_interval", 0) > 0
    if not job.live:
        if job.detach:
            raise UsageError("--detach is for live input; a finite job is followed to its end")
        for name in ("streaming", "checkpointing_interval", "savepoint_path"):
            if name in options:
                raise UsageError(f"finite input runs as a batch; leave out --{name}")
    elif saving and not options["finish_bundle_before_checkpointing"]:
        raise UsageError(
            "with checkpoints, --finish_bundle_before_checkpointing=false leaves a job running "
            "that never reads a record; leave it out"
        )
    if 0 < options.get("max_parallelism", 0) < options["parallelism"]:
        raise UsageError(
            f"--parallelism {options['parallelism']} is above --max_parallelism "
            f"{options['max_parallelism']}; raise that too"
        )


def for_python(options: BeamOptions) -> PipelineOptions:
    """The options that Beam's Python SDK knows. The others go only to the job server."""
    known = {name: value for name, value in options.items() if f"--{name}" not in JAVA_FLAGS}
    # The list of installed packages takes seconds to make, and nothing on Flink reads it.
    known["experiments"] = [*known.get("experiments", []), "disable_logging_submission_environment"]
    return PipelineOptions([], **known)


def _convert(name: str, text: str) -> Any:
    kind = JAVA_FLAGS[name]
    try:
        return {"true": True, "false": False}[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        wanted = "true or false" if kind is bool else "a whole number"
        raise UsageError(f"{name} takes {wanted}, not {text!r}") from None


def _name(inputs: Sequence[str]) -> str:
    """The job's name on Flink: its first topic or file. The rest of a URL may hold a secret."""
    last = PurePath(inputs[0].partition("?")[0]).name
    return "-".join(["probstream", *re.findall(r"[A-Za-z0-9]+", last)])[:60]
