"""The `probstream` command.

Each command is a module with `add_arguments(parser)` and `main(args) -> int`. It imports what is
heavy inside `main`, so that `--help` answers at once. This package is the top layer of the
project: it alone may import the dashboard, and nothing but `__main__` imports it.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from ..errors import ProbstreamError, UsageError
from ..text import say, say_remedy
from . import add_truth, calibrate, dashboard, demo, generate, query, run, watch
from .arguments import Parser
from .process import hide_pandas

_COMMANDS = {
    "run": (run, "compute expected aggregates, per key and window"),
    "query": (query, "merge a store's windows over any range of time"),
    "watch": (watch, "judge rules against a store, and tell someone when they fire"),
    "add-truth": (add_truth, "add the labels of a sample to a store, for corrected counts"),
    "calibrate": (calibrate, "fit a correction to probabilities that are off"),
    "dashboard": (dashboard, "serve a live page over a store"),
    "generate": (generate, "write a seeded sample stream"),
    "demo": (demo, "run a live stream, the job and the dashboard together"),
}


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        hide_pandas()
    try:
        return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except ProbstreamError as error:
        for line in f"error: {error}".splitlines():
            say(line)
        if error.remedy:
            say_remedy(error.remedy)
        return 2 if isinstance(error, UsageError) else 1
    except BrokenPipeError:
        # The reader (`| head`) has what it wants. Python must not flush into the pipe at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except SystemExit as done:
        return done.code if isinstance(done.code, int) else 1


def _dispatch(argv: list[str]) -> int:
    if not argv or argv[0] not in _COMMANDS:
        overview = _overview()
        overview.parse_args(argv[:1])
        overview.print_help(sys.stderr)
        return 2
    name, *rest = argv
    command, purpose = _COMMANDS[name]
    parser = Parser(prog=f"probstream {name}", description=f"{purpose.capitalize()}.")
    command.add_arguments(parser)
    return command.main(parser.parse_command(rest))


def _overview() -> Parser:
    parser = Parser(prog="probstream", description="Expected aggregates over uncertain data.")
    parser.add_argument("--version", action="version", version=version("probstream"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, (_, purpose) in _COMMANDS.items():
        commands.add_parser(name, help=purpose)
    return parser
