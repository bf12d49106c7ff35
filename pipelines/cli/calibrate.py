"""`probstream calibrate`: fit a calibration to labelled records."""

from __future__ import annotations

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

from ..errors import UsageError
from ..job.job import Job
from ..job.read_options import ReadOptions
from ..text import say
from .arguments import Parser, add_options, given_options
from .remedy import command_with


def add_arguments(parser: Parser) -> None:
    parser.usage = "%(prog)s INPUT... (--truth COL | --occurred COL) -o FILE [options]"
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files, globs, folders or -, as for `run`")
    add("--output", "-o", required=True, metavar="FILE", help="such as calibration.json")
    # A fit is to the model's own scores, before they are pooled, and reads no topic.
    add_options(parser, ReadOptions, without=("entity", "frame", "calibration", "schema_registry"))


def main(args: argparse.Namespace) -> int:
    from ..calibration.holdout import HoldoutReport, sample_labelled
    from ..runners.finite.steps import plan_job
    from ..runners.intake import Intake
    from ..runners.launch import offering, say_counts
    from ..sinks.bytes import WholeFile
    from ..sinks.checks import check_file
    from ..sources.finite.splits import read_split

    job = Job(inputs=tuple(args.inputs), **given_options(args, ReadOptions))
    if not (job.truth or job.occurred):
        raise UsageError("name what really occurred, with --truth COL or --occurred COL")
    if args.output == "-":
        raise UsageError("standard output gets the figures; name a file, as in -o calibration.json")
    target, intake = Path(args.output), Intake(job)
    remedy = partial(command_with, args.words, command="calibrate")
    with tempfile.TemporaryDirectory(prefix="probstream-") as folder, offering(job, remedy):
        plan = plan_job(job, intake, Path(folder))
        check_file(target, [*plan.files, *job.side_inputs])
        batches = (batch for split in plan.splits for batch in read_split(split))
        items, total = sample_labelled(intake.admit(batch).items for batch in batches)
    intake.counts.check()
    say_counts(intake.counts, job)
    if intake.counts.excluded:
        raise UsageError(
            "--where picks among an item's alternatives, but a calibration is applied to all of "
            "them, before that filter; fit without it"
        )
    report = HoldoutReport.of(items)
    sys.stdout.write(report.table())
    sys.stdout.flush()
    file = WholeFile(target)
    file.write(report.calibration.to_json().encode())
    file.close()
    sample = f"a sample of {len(items):,} of " if len(items) < total else ""
    say(f"wrote {target}, fitted to {sample}{total:,} items; `run --calibration` applies it")
    if report.calibration.reference:
        say("where only the classes' shares have moved since, `--adjust` undoes that by this file")
    for warning in report.warnings():
        say(f"warning: {warning}")
    return 0
