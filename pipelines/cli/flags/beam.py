"""Tell inputs from Beam's pipeline options, and catch flags that nobody knows.

Beam itself only warns about an unknown flag, and takes any prefix of a known one.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import UsageError
from ...flink.java_options import JAVA_FLAGS
from ..arguments import Parser, unknown_flag

_RUNNERS = ("DirectRunner", "FlinkRunner", "PrismRunner")


class Words(NamedTuple):
    inputs: list[str]
    beam_flags: list[str]
    runner: str


def sort_words(words: Sequence[str], own_flags: Sequence[str]) -> Words:
    """Sort what `run` did not declare. Without flags among it, Beam is not imported."""
    words = list(words)
    literal: list[str] = []
    if "--" in words:
        words, literal = words[: words.index("--")], words[words.index("--") + 1 :]
    if not any(map(_is_flag, words)):
        return Words(words + literal, [], "DirectRunner")

    parser = _beam_parser()
    known = parser._option_string_actions
    inputs, flags = [], []
    while words:
        word = words.pop(0)
        if not _is_flag(word):
            inputs.append(word)
            continue
        name, assigned, _ = word.partition("=")
        if name not in known and name not in JAVA_FLAGS:
            hint = unknown_flag(word, [*own_flags, *known, *JAVA_FLAGS])
            raise UsageError(f"{hint} (see `probstream run --help`)")
        switch = known[name].nargs == 0 if name in known else JAVA_FLAGS[name] is bool
        if not assigned and not switch:
            if not words:
                raise UsageError(f"{name} needs a value")
            word = f"{name}={words.pop(0)}"
        flags.append(word)
    named = parser.parse_known_args(flags)[0].runner
    return Words(inputs + literal, flags, _runner(named or "DirectRunner"))


def _is_flag(word: str) -> bool:
    return word.startswith("-") and word != "-"


def _runner(name: str) -> str:
    for runner in _RUNNERS:
        if name.lower() in (runner.lower(), runner.lower().removesuffix("runner")):
            return runner
    raise UsageError(
        f"the command line runs on {', '.join(_RUNNERS)}, not {name}; "
        "on another runner, use probstream.transforms in a pipeline of your own"
    )


def _beam_parser() -> argparse.ArgumentParser:
    from apache_beam.options.pipeline_options import PipelineOptions, _BeamArgumentParser

    class BeamParser(Parser, _BeamArgumentParser):
        pass

    parser = BeamParser(prog="probstream run", add_help=False, conflict_handler="resolve")
    for options in PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    return parser
