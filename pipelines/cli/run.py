"""`probstream run`: turn the flags into a job, and hand it to the engine that fits."""

from __future__ import annotations

import argparse
import logging
import signal
import threading
from collections.abc import Callable
from datetime import UTC
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..addresses.targets import STANDARD_ERROR, wants_sketches
from ..errors import ProbstreamError, UsageError
from ..text import say
from ..times import find_zone
from .arguments import duration, fractions, names, say_remedy
from .flags import flink as flink_flags
from .flags import input as input_flags
from .flags import live as live_flags
from .flags.aggregates import aggregate_names
from .flags.beam import sort_words
from .tuning import tune_process

if TYPE_CHECKING:
    from ..job import Job
    from ..reading.options import ReadOptions
    from ..results.settings import JobSettings
    from ..results.tally import Tally

_SUMMARY_FLAGS = ("aggregates", "quantiles", "top", "epsilon", "delta", "rank_error", "seed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Inputs are not declared: only Beam's options can say whether a word is the value of a flag.
    parser.set_defaults(rest=[])
    parser.usage = "%(prog)s INPUT... [options] [Beam pipeline options]"
    parser.description = (
        "Compute expected aggregates, per key and window. INPUT is a file, glob or folder "
        "(JSON Lines, JSON, CSV, Parquet, Arrow, ORC, Avro, .npy, Excel), - or kafka://HOST:PORT/TOPIC."
    )
    input_flags.add_arguments(parser)

    add = parser.add_argument_group("windows (default: the whole input is one)").add_argument
    add("--window", type=duration, metavar="1m", help="the length of a window")
    add("--slide", type=duration, metavar="10s", help="start a window this often")
    add("--session", type=duration, metavar="5m", help="end a key's window after this long a gap")
    add("--lateness", type=duration, metavar="1m", help="live: take corrections for this long")
    add("--early", type=duration, metavar="5s", help="live: emit running results this often")

    add = parser.add_argument_group("results").add_argument
    add(
        "--aggregates",
        type=names,
        metavar="NAME,...",
        help=f"of {', '.join(aggregate_names())}; or all (default: the first seven)",
    )
    add("--quantiles", type=fractions, metavar="Q,...", help="default 0.25,0.75,0.9")
    add("--top", type=int, metavar="N", help="how many top values (default 10)")
    add("--per-value", action="store_true", help="a row for each key, window and value")
    add(
        "--chance",
        action="append",
        metavar="EXPR",
        help="the probability that a count passes a test, as in 'count(car)>=20'; repeatable",
    )
    add(
        "--alert",
        action="append",
        metavar="EXPR",
        help="a chance that reports each window in which it reaches --alert-at; repeatable",
    )
    add("--alert-at", type=float, metavar="P", help="default 0.95")
    add("--epsilon", type=float, help="relative error of distinct and repeat-rate (default 0.03)")
    add("--delta", type=float, help="the chance of a larger error (default 0.05)")
    add("--rank-error", type=float, metavar="SHARE", help="of quantiles (default 0.005)")
    add("--seed", type=int, help="of the hash (default 0)")

    add = parser.add_argument_group("output").add_argument
    add(
        "--output",
        "-o",
        action="append",
        metavar="TARGET",
        help="x.jsonl, x.csv, x.parquet, x.db, postgresql://..., kafka://... or - (the default); "
        "repeatable",
    )
    add(
        "--format",
        choices=("table", "jsonl", "json", "csv"),
        metavar="table|jsonl|csv",
        help="of standard output (default: a table on a terminal, otherwise jsonl)",
    )
    add("--rejects", metavar="TARGET", help="save the records that could not be used")
    add(
        "--alerts",
        metavar="TARGET",
        help="where alerts go, as for --rejects (default: standard error)",
    )
    add(
        "--retain",
        type=duration,
        metavar="30d",
        help="stores drop windows this long before their newest",
    )
    add("--strict", action="store_true", help="fail at the first such record")
    add("--kafka-config", metavar="FILE", help="Kafka client properties, such as TLS and SASL")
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
        changes = _advice(job) if about_columns else getattr(error, "changes", None)
        error.remedy = command_with(changes) if changes else None
        raise
    return 0


def job_from(args: argparse.Namespace) -> Job:
    from ..addresses.kafka import load_config
    from ..job import Job
    from ..reading.files import remote

    inputs, beam_flags, runner = sort_words(args.rest, args.own_flags)
    if not inputs:
        raise UsageError("name an INPUT: a file, a folder, kafka://... or - for standard input")
    remote.use_flags(beam_flags)
    read = input_flags.options_from(args)
    job = Job(
        inputs=inputs,
        read=read,
        settings=_settings(args, read),
        outputs=args.output or ["-"],
        format="jsonl" if args.format == "json" else args.format,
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
    if job.format and "-" not in job.outputs:
        raise UsageError("--format is for standard output; an --output file goes by its suffix")
    if args.retain and not wants_sketches(job.outputs):
        raise UsageError("--retain is for a store; add --output results.db or postgresql://...")
    if find_zone(read.timezone) != UTC and args.window and args.window % 86_400 == 0:
        say(
            f"note: these windows are UTC's days; for those of {read.timezone}, store short ones "
            f"(--window 15m -o x.db) and use `query x.db --every 1d --timezone {read.timezone}`"
        )
    if not job.live:
        idle = [f"--{name}" for name in ("lateness", "early") if getattr(args, name)]
        if idle := idle + live_flags.given(args):
            say(f"note: finite input is never late or early, so {', '.join(idle)} had no effect")
    return job


def _settings(args: argparse.Namespace, read: ReadOptions) -> JobSettings:
    from ...sketches import Summary
    from ...windowing.alerts import LEVEL, Alerts
    from ...windowing.windows import Windows
    from ..results.settings import JobSettings

    if args.window is not None and args.session is not None:
        raise UsageError("--window and --session exclude each other; keep one")
    if args.slide is not None and args.window is None:
        raise UsageError("--slide needs --window, as in --window 10m --slide 1m")
    if not args.alert and (args.alerts is not None or args.alert_at is not None):
        raise UsageError("--alerts and --alert-at need an --alert, such as 'count(car)>=20'")
    given = {name: getattr(args, name) for name in _SUMMARY_FLAGS}
    given["truth"] = bool(read.truth or read.occurred)
    given["chances"] = [*(args.chance or ()), *(args.alert or ())]
    try:
        windows = Windows(
            size=args.window,
            slide=args.slide,
            gap=args.session,
            lateness=args.lateness or 0,
            early=args.early,
        )
        summary = Summary(**{name: value for name, value in given.items() if value is not None})
        level = LEVEL if args.alert_at is None else args.alert_at
        alerts = Alerts(tuple(dict.fromkeys(args.alert or ())), level)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if args.per_value and "top" not in summary.settings["aggregates"]:
        raise UsageError("--per-value lists the top values; add top to --aggregates")
    if args.retain is not None and not (0.001 <= args.retain < 1e11 and windows.timed):
        raise UsageError("--retain takes a length such as 30d, and needs --window or --session")
    per_value = ("all" if args.top is None else "top") if args.per_value else None
    return JobSettings(
        windows, summary.settings, read.labels, alerts, per_value, args.retain, read.calibration
    )


def _advice(job: Job) -> dict[str, Any] | None:
    from ..reading.finite.planning import offer

    files = [name for name in job.inputs if not name.startswith("kafka://")]
    return offer(files, job.read, job.settings.windows.timed)


def report(tally: Tally, job: Job, command_with: Callable[[dict[str, Any]], str]) -> None:
    from ..results.tally import ABSENT_WORDS

    if tally.dropped:
        say(f"warning: a probability of {tally.dropped:,.6g} in all was dropped: {ABSENT_WORDS}")
    if tally.all_filtered and job.read.where:
        tests = " ".join(f"--where {column}={cell}" for column, cell in job.read.where)
        say(f"warning: {tests} matched nothing; check the spelling and the case")
    say(str(tally))
    for example in tally.examples:
        say(f"  {example.place}: {example.reason}")
    if tally.rejected + tally.late > len(tally.examples) and job.rejects is None:
        say("  ...; --rejects FILE.jsonl saves them all")
    if job.live or tally.rejected <= tally.used:
        return
    remedy = command_with(changes) if (changes := _advice(job)) else None
    if tally.all_rejected:
        error = ProbstreamError("every record was rejected, so there is no result")
        error.remedy = remedy
        raise error
    if remedy:
        say("warning: most records were rejected")
        say_remedy(remedy)
