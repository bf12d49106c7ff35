"""`probstream calibrate`: fit a calibration to labelled records."""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import UsageError
from ..reading.records.names import Misfit
from ..results.tally import Tally
from ..text import say
from .closing import say_tally
from .flags import input as input_flags

if TYPE_CHECKING:
    from ...sketches import Items
    from ..reading.finite.planning import Plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... (--truth COL | --occurred COL) -o FILE [options]"
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files, globs, folders or -, as for `run`")
    add("--output", "-o", required=True, metavar="FILE", help="such as calibration.json")
    input_flags.add_arguments(parser, fitting=True)


def main(args: argparse.Namespace) -> int:
    from ..calibration.holdout import HoldoutReport, sample_labelled
    from ..outputs.checks import check_file
    from ..outputs.sinks import WholeFile
    from ..reading.finite.planning import plan

    options, target, tally = input_flags.options_from(args), Path(args.output), Tally()
    if not (options.truth or options.occurred):
        raise UsageError("name what really occurred, with --truth COL or --occurred COL")
    if args.output == "-":
        raise UsageError("standard output gets the figures; name a file, as in -o calibration.json")
    with tempfile.TemporaryDirectory(prefix="probstream-") as folder:
        try:
            planned = plan(args.inputs, options, spool=Path(folder))
        except Misfit as error:
            if error.changes:
                error.remedy = input_flags.command_with(args.words, error.changes, "calibrate")
            raise
        check_file(target, planned.files)
        items, total = sample_labelled(_read(planned, tally))
    tally.check()
    say_tally(tally, options)
    if tally.excluded:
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
    for warning in report.warnings():
        say(f"warning: {warning}")
    return 0


def _read(planned: Plan, tally: Tally) -> Iterator[Items]:
    """The items of every input. Prints each note once, and counts the records in `tally`."""
    from ..reading.finite.splits import read_split

    for note in planned.notes:
        say(note)
    said = set(planned.notes)
    for batch in (batch for split in planned.splits for batch in read_split(split)):
        tally.add(batch.tally)
        for note in batch.notes:
            if note not in said:
                said.add(note)
                say(note)
        yield batch.events.items
