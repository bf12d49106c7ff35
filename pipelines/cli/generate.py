"""`probstream generate`: write a seeded sample stream."""

from __future__ import annotations

import argparse
from datetime import UTC, datetime

from ..errors import UsageError
from ..job.kinds import duration
from ..times import format_duration, to_micros
from .arguments import typed

_DEFAULT_ITEMS = 10_000
_DEFAULT_START = "2026-01-05T10:00:00Z"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--output",
        "-o",
        default="-",
        metavar="TARGET",
        help="x.jsonl, x.csv, x.parquet, kafka://... or - (default)",
    )
    add(
        "--kind",
        choices=("readings", "labels", "tracks"),
        default="readings",
        help="speeds from street sensors (default), what their cameras saw, or a tracker's "
        "sightings of those things",
    )
    add("--items", type=int, metavar="N", help=f"stop after this many (default {_DEFAULT_ITEMS})")
    add(
        "--duration",
        type=typed(duration),
        metavar="10m",
        help="stop after this much event time",
    )
    add("--rate", type=float, default=100, metavar="N", help="items a second (default 100)")
    add("--keys", type=int, default=4, metavar="N", help="how many keys (default 4)")
    add("--start", metavar="TIME", help=f"ISO 8601 or now (default {_DEFAULT_START})")
    add(
        "--disorder",
        type=typed(duration),
        default=0,
        metavar="2s",
        help="date items up to this far back",
    )
    add(
        "--truth",
        type=float,
        default=0,
        metavar="SHARE",
        help="add a column `truth`, known for this share of the items; key west is often wrong",
    )
    add("--seed", type=int, default=0, help="the same seed gives the same stream (default 0)")
    add(
        "--realtime",
        action="store_true",
        help="send each item when the clock reaches it; by default from now, and without end",
    )
    add("--kafka-config", metavar="FILE", help="Kafka client properties, such as TLS and SASL")


def main(args: argparse.Namespace) -> int:
    from ..addresses.kafka import load_config
    from ..samples.pacing import paced
    from ..samples.stream import SyntheticStream
    from ..samples.writers import write_samples

    if not 0.001 <= args.rate <= 1e7:
        raise UsageError(f"--rate must be from 0.001 to 10,000,000, found {args.rate:g}")
    if not 0 <= args.truth <= 1:
        raise UsageError(f"--truth must be a share from 0 to 1, found {args.truth:g}")
    if not 1 <= args.keys <= 10**9:
        raise UsageError(f"--keys must be from 1 to 1,000,000,000, found {args.keys}")
    if args.disorder > 365 * 86_400:
        raise UsageError(f"--disorder must be at most 365d, found {format_duration(args.disorder)}")
    for flag in ("items", "seed"):
        if (value := getattr(args, flag) or 0) < 0:
            raise UsageError(f"--{flag} must be at least 0, found {value}")
    start = _instant(args.start or ("now" if args.realtime else _DEFAULT_START))
    stop = None if args.duration is None else start + round(args.duration * 1e6)
    endless = args.realtime or stop is not None
    items = _DEFAULT_ITEMS if args.items is None and not endless else args.items

    stream = SyntheticStream(
        args.kind, args.rate, args.keys, args.seed, disorder=args.disorder, truth=args.truth
    )
    tables = paced(stream, start, stop, items, args.realtime)
    write_samples(tables, args.output, load_config(args.kafka_config))
    return 0


def _instant(text: str) -> int:
    try:
        moment = datetime.now(UTC) if text == "now" else datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(f"--start {text!r} is not a time; write it as {_DEFAULT_START}") from None
    if not 1000 <= moment.year < 9000:  # As `run` reads them.
        raise UsageError(f"--start must be in the years 1000 to 8999, found {text}")
    return to_micros(moment)
