"""`probstream add-truth`: add the labels of a sample to a store."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..errors import ProbstreamError
from ..text import say
from .arguments import Parser


def add_arguments(parser: Parser) -> None:
    parser.epilog = (
        "A truth is the value that really occurred, or none; for an item with one value, also yes "
        "or no. The command can be repeated, and the job may be running."
    )
    add = parser.add_argument
    add("store", metavar="STORE", help="x.db or postgresql://..., as written by `run --output`")
    add("file", metavar="FILE", help="what `run --sample-to` wrote, with its truth filled in")
    add("--encoding", metavar="NAME", help="of FILE, such as cp1251 (default: inferred)")


def main(args: argparse.Namespace) -> int:
    from ..store.writing.add_truth import store_labels

    report = store_labels(args.store, Path(args.file), args.encoding)
    for warning in report.warnings:
        say(f"warning: {warning}")
    say(str(report))
    for place, reason in report.rejects:
        say(f"  {place}: {reason}")
    if report.rejects and not (report.added or report.changed or report.repeated or report.known):
        raise ProbstreamError("no row could be used, so the store is as it was")
    return 0
