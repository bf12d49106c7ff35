"""Tell a job's inputs from Beam's pipeline options, and catch the flags that nobody knows.

Beam itself only warns about an unknown flag, and takes any prefix of a known one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from ..errors import InvalidOption, UsageError
from ..job.declaration import flag_of, unknown_argument
from ..job.options import Options
from ..runners.flink.java_options import JAVA_FLAGS
from .arguments import Parser

_RUNNERS = ("DirectRunner", "FlinkRunner", "PrismRunner")


def split_words(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """The inputs and Beam's flags, the latter as `--name=value` or `--switch`.

    Beam is imported only if there is a flag among the words.
    """
    end = words.index("--") if "--" in words else len(words)  # All that follows is an input.
    inputs, flags, rest = [], [], iter(words[:end])
    for word in rest:
        if word == "-" or not word.startswith("-"):
            inputs.append(word)
            continue
        name, assigned, _ = word.partition("=")
        if name not in _switches():
            known = [*map(flag_of, Options.options()), *_switches()]
            raise UsageError(f"{unknown_argument(name, known)} (see `probstream run --help`)")
        if not assigned and not _switches()[name]:
            if (value := next(rest, None)) is None:
                raise UsageError(f"{name} needs a value")
            word = f"{name}={value}"
        flags.append(word)
    return [*inputs, *words[end + 1 :]], flags


def as_beam_flags(options: Mapping[str, Any]) -> list[str]:
    """Beam's options from a job file, as flags. A list repeats its flag."""
    flags = []
    for name, values in options.items():
        if (flag := f"--{name}") not in _switches():
            known = ["inputs", *Options.options(), *(known[2:] for known in _switches())]
            raise InvalidOption(f"{unknown_argument(name, known)} (in the --config file)")
        for value in values if isinstance(values, list) else [values]:
            if not isinstance(value, bool):
                flags.append(f"{flag}={value}")
            elif flag in JAVA_FLAGS or not _switches()[flag]:
                flags.append(f"{flag}={str(value).lower()}")
            elif value:
                flags.append(flag)
    return flags


def runner_in(flags: Sequence[str]) -> str:
    """The runner that the flags name. Beam's parser checks their values on the way."""
    named = _beam_parser().parse_known_args(flags)[0].runner if flags else None
    name = named or "DirectRunner"
    for runner in _RUNNERS:
        if name.lower() in (runner.lower(), runner.lower().removesuffix("runner")):
            return runner
    raise UsageError(
        f"the command line runs on {', '.join(_RUNNERS)}, not {name}; "
        "on another runner, use probstream.transforms in a pipeline of your own"
    )


@cache
def _switches() -> dict[str, bool]:
    """Each of Beam's flags, and whether it takes no value."""
    java = {flag: kind is bool for flag, kind in JAVA_FLAGS.items()}
    return java | {flag: action.nargs == 0 for flag, action in _beam_parser().flags.items()}


@cache
def _beam_parser() -> Parser:
    from apache_beam.options.pipeline_options import (
        PipelineOptions,
        _BeamArgumentParser,
    )

    class BeamParser(Parser, _BeamArgumentParser):
        """Our parser, with the kinds of argument that Beam's options declare."""

    parser = BeamParser(prog="probstream run", add_help=False, conflict_handler="resolve")
    for options in PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    return parser
