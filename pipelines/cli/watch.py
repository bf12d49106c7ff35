"""`probstream watch`: judge rules against a store, and send an event when one fires or resolves."""

from __future__ import annotations

import argparse
from contextlib import nullcontext

from ..errors import UsageError
from ..job.declaration import flag_of, unknown_argument
from ..watch.options import WatchOptions
from .arguments import Parser, add_options, given_options
from .dashboard import until_interrupted


def add_arguments(parser: Parser) -> None:
    parser.usage = "%(prog)s STORE [options]"
    parser.set_defaults(rest=[])
    parser.epilog = "Events always go to standard output too, as JSON Lines."
    parser.add_argument(
        "store",
        nargs="?",
        metavar="STORE",
        help="x.db or postgresql://..., as written by `run --output`",
    )
    add_options(parser, WatchOptions)


def options_from(args: argparse.Namespace) -> WatchOptions:
    if args.rest:
        word = args.rest[0].partition("=")[0]
        if "://" in word:  # It may be a secret, so it is not repeated.
            raise UsageError("found a URL without a flag; put --notify before each")
        raise UsageError(unknown_argument(word, map(flag_of, WatchOptions.options())))
    return WatchOptions.of(given_options(args, WatchOptions) | {"store": args.store})


def main(args: argparse.Namespace) -> int:
    options = options_from(args)

    from ..watch.service import watch

    with nullcontext() if options.once else until_interrupted():
        watch(options)
    return 0
