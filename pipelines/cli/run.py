"""`probstream run`: turn the flags into a job, and hand it to the engine that fits."""

from __future__ import annotations

import argparse
import logging
import signal
import threading
from dataclasses import replace
from datetime import UTC
from functools import partial
from importlib import import_module

from ..addresses.targets import STANDARD_ERROR, wants_sketches
from ..errors import UsageError
from ..job import Job
from ..text import say
from ..times import find_zone
from .arguments import duration
from .closing import advice, report
from .flags import flink as flink_flags
from .flags import input as input_flags
from .flags import live as live_flags
from .flags import output as output_flags
from .flags import results as result_flags
from .flags.beam import sort_words
from .tuning import tune_process


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Inputs are not declared: only Beam's options can say whether a word is the value of a flag.
    parser.set_defaults(rest=[])
    parser.usage = "%(prog)s INPUT... [options] [Beam pipeline options]"
    parser.description = (
        "Compute expected aggregates, per key and window. INPUT is a file, glob or folder "
        "(JSON Lines, JSON, CSV, Parquet, Arrow, ORC, Avro, .npy, Excel), - or kafka://HOST:PORT/TOPIC."
    )
    input_flags.add_arguments(parser)
    result_flags.add_arguments(parser)

    group = parser.add_argument_group("output")
    output_flags.add_arguments(group, "x.jsonl, x.csv, x.parquet, x.db, postgresql://...")
    add = group.add_argument
    add("--rejects", metavar="TARGET", help="save the records that could not be used")
    add("--strict", action="store_true", help="fail at the first record that cannot be used")
    add("--alerts", metavar="TARGET", help="where alerts go (default: standard error)")
    add(
        "--retain",
        type=duration,
        metavar="30d",
        help="stores drop windows this long before their newest",
    )
    add("--verbose", action="store_true", help="show Beam's own log")
    live_flags.add_arguments(parser)
    flink_flags.add_arguments(parser)


def main(args: argparse.Namespace) -> int:
    tune_process()
    # Before Beam is imported, which already logs.
    logging.basicConfig(level=logging.INFO if args.verbose else logging.CRITICAL)
    logging.captureWarnings(True)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that drafts are removed.

    job, command_with = job_from(args), partial(input_flags.command_with, args.words)
    engine = "flink" if job.runner == "FlinkRunner" else "live" if job.live else "finite"
    try:
        tally = import_module(f"...{engine}.driver", __name__).run(job)
        if tally is not None:
            report(tally, job, command_with)
    except UsageError as error:
        # A plan tries other flags itself, while it still has its copy of standard input.
        about_columns = job.live and "column" in str(error)  # Beam keeps only an error's text.
        changes = advice(job) if about_columns else getattr(error, "changes", None)
        error.remedy = command_with(changes) if changes else None
        raise
    return 0


def job_from(args: argparse.Namespace) -> Job:
    from ..addresses.kafka import load_config

    inputs, beam_flags, runner = sort_words(args.rest, args.own_flags)
    if not inputs:
        raise UsageError("name an INPUT: a file, a folder, kafka://... or - for standard input")
    read = input_flags.options_from(args)
    job = Job(
        inputs=inputs,
        read=read,
        settings=result_flags.settings_from(args, read),
        outputs=args.output or ["-"],
        format=output_flags.format_from(args),
        rejects=args.rejects,
        strict=args.strict,
        verbose=args.verbose,
        kafka_config=load_config(args.kafka_config),
        beam_flags=beam_flags,
        runner=runner,
        unbounded=live_flags.options_from(args),
        detach=args.detach,
        alerts=(args.alerts or STANDARD_ERROR) if args.alert else None,
    )
    if not job.live:
        job = replace(job, read=replace(read, beam_flags=tuple(beam_flags)))
    if args.retain and not wants_sketches(job.outputs):
        raise UsageError("--retain is for a store; add --output results.db or postgresql://...")
    if find_zone(read.timezone) != UTC and args.window and args.window % 86_400 == 0:
        say(
            f"note: these windows are UTC's days; for those of {read.timezone}, store short ones "
            f"(--window 15m -o x.db) and use `query x.db --every 1d --timezone {read.timezone}`"
        )
    if job.detach and runner != "FlinkRunner":
        say("note: only a job on Flink can outlive this command, so --detach had no effect")
    if not job.live:
        idle = [f"--{name}" for name in ("lateness", "early") if getattr(args, name)]
        if idle := idle + live_flags.given(args):
            say(f"note: finite input is never late or early, so {', '.join(idle)} had no effect")
    return job
