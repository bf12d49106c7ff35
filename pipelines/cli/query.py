"""`probstream query`: merge a store's windows over any range of time."""

from __future__ import annotations

import argparse

from ..errors import UsageError
from ..job.kinds import fractions, names
from ..job.options import OutputOptions
from ..text import say
from .arguments import Parser, add_options, given_options, typed


def add_arguments(parser: Parser) -> None:
    parser.epilog = (
        "A time T is 2026-01-05T10:00Z, 2026-01-05, seconds since 1970, now, or '2h ago'; "
        "without an offset it is in --timezone, or UTC. "
        "A window counts whole, in the range and step where it begins."
    )
    add = parser.add_argument
    add("store", metavar="STORE", help="x.db or postgresql://..., as written by `run --output`")
    add("--from", dest="start", metavar="T", help="the start of the range (default: the store's)")
    add("--to", dest="end", metavar="T", help="its end, which is not included")
    add("--key", dest="keys", action="append", metavar="K", help="only this key; repeatable")
    add("--every", metavar="1h", help="one row for each step this long (default: the whole range)")
    add("--timezone", metavar="ZONE", help="of --every 1d, 1w or 1mo, and of times with no offset")
    add("--merge-keys", action="store_true", help="merge all keys into one row")
    add(
        "--quantiles",
        type=typed(fractions),
        metavar="Q,...",
        help="any quantiles (default: the job's)",
    )
    add("--top", type=int, metavar="N", help="how many top values (default: the job's)")
    add("--per-value", action="store_true", help="a row for each key, step and value")
    add(
        "--chance",
        dest="chances",
        action="append",
        metavar="EXPR",
        help="any test on a count that the job tracked, as in 'count(car)>=20'; repeatable",
    )
    add(
        "--by",
        action="extend",
        type=names,
        metavar="COL[,COL]",
        help="merge the keys that agree on these of their columns, given by name or position",
    )
    add(
        "--where", action="append", metavar="COL=VALUE", help="only keys with that part; repeatable"
    )
    add("--against", metavar="7d", help="compare each row with the same stretch this long before")
    add("--fill", action="store_true", help="zeros for each step, key and value that has no row")
    add("--sort", metavar="FIELD", help="order the rows by this field, largest first")
    add("--limit", type=int, metavar="N", help="keep only the first N rows")
    add("--adjust", metavar="FILE", help="give counts adjusted for shifted shares, as in `run`")
    add_options(parser, OutputOptions)


def main(args: argparse.Namespace) -> int:
    from inspect import signature

    from ..addresses.targets import wants_sketches
    from ..sinks.checks import check_sinks
    from ..sinks.opening import Sinks
    from ..store.querying.arguments import Query
    from ..store.querying.result import open_result

    options = OutputOptions(**{"output": "-"} | given_options(args, OutputOptions))
    if wants_sketches(options.output):
        raise UsageError("only `run` writes to a store; name a .jsonl, .csv or .parquet file")
    question = Query.of(**{name: getattr(args, name) for name in signature(Query.of).parameters})
    with open_result(args.store, question) as answer:
        sinks = Sinks(
            options.output,
            answer.settings,
            format=options.format,
            kafka_config=options.kafka_config,
            schema=answer.schema,
        )
        check_sinks(sinks, [args.store])
        with sinks.open_results() as sink:
            for batch in answer.rows():
                sink.write(batch)
        say(answer.summary_line())
        for note in answer.notes():
            say(f"note: {note}")
    return 0
