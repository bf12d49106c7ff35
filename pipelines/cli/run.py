"""`probstream run`: turn the flags and the job file into a job, and launch it."""

from __future__ import annotations

import argparse
import logging
import signal
import threading
from functools import partial
from typing import Any

from ..job.config_file import with_config_file
from ..job.job import Job
from ..job.options import Options
from .arguments import Parser, add_options, given_options
from .beam_flags import as_beam_flags, runner_in, split_words
from .process import hide_remote_clients, tune_process
from .remedy import command_with


def add_arguments(parser: Parser) -> None:
    # Inputs are not declared: only Beam's options can say whether a word is the value of a flag.
    parser.set_defaults(rest=[])
    parser.usage = "%(prog)s INPUT... [options] [Beam pipeline options]"
    parser.description = (
        "Compute expected aggregates, per key and window. INPUT is a file, glob or folder "
        "(JSON Lines, JSON, CSV, Parquet, Arrow, ORC, Avro, .npy, Excel), - or kafka://HOST:PORT/TOPIC."
    )
    add_options(parser, Options)


def main(args: argparse.Namespace) -> int:
    tune_process()
    options = with_config_file(given_options(args, Options))
    hide_remote_clients(repr([options, args.rest]))
    # Before Beam is imported, which already logs.
    logging.basicConfig(level=logging.INFO if options.get("verbose") else logging.CRITICAL)
    logging.captureWarnings(True)
    if threading.current_thread() is threading.main_thread():
        # So that temporary files are removed.
        signal.signal(signal.SIGTERM, signal.default_int_handler)

    from ..runners import launch

    launch.run(job_from(options, args.rest), partial(command_with, args.words))
    return 0


def job_from(options: dict[str, Any], words: list[str]) -> Job:
    """`options` may hold a job file's inputs and Beam options, which those in `words` override."""
    inputs, beam_flags = split_words(words)
    declared, overridden = Options.options(), {flag[2:].partition("=")[0] for flag in beam_flags}
    others = {k: v for k, v in options.items() if k not in (*declared, *overridden, "inputs")}
    beam_flags = [*as_beam_flags(others), *beam_flags]
    job = {
        "inputs": tuple(inputs or options.get("inputs", ())),
        "beam_flags": tuple(beam_flags),
        "runner": runner_in(beam_flags),
        "output": options.get("output") or "-",
    }
    return Job(**{k: v for k, v in options.items() if k in declared} | job)
