"""The flags of unbounded input."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any

from ...job import LiveOptions
from ..arguments import duration


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Defaults are None, so that a finite run can tell that one of these was given."""
    group = parser.add_argument_group("live input (kafka:// or --follow)")
    group.add_argument(
        "--follow", action="store_true", help="keep reading files, folders or - as they grow"
    )
    group.add_argument(
        "--delay",
        type=duration,
        metavar="5s",
        help="how far an input's watermark trails its newest event time (default 5s)",
    )
    group.add_argument(
        "--idle",
        type=duration,
        metavar="1m",
        help="after this long with no record, an input's watermark moves on with the clock "
        "(default: other inputs stop waiting for it after 10s, and the clock takes over after 1m)",
    )
    group.add_argument(
        "--max-ahead",
        type=duration,
        metavar="1h",
        help="reject records dated more than this far in the future (default 1h)",
    )
    group.add_argument(
        "--start", choices=("earliest", "latest"), help="where to begin (default earliest)"
    )


def options_from(args: argparse.Namespace) -> LiveOptions:
    return LiveOptions(args.follow, **_chosen(args))


def given(args: argparse.Namespace) -> list[str]:
    """The flags in use that mean nothing to finite input."""
    return [f"--{name.replace('_', '-')}" for name in _chosen(args)]


def _chosen(args: argparse.Namespace) -> dict[str, Any]:
    names = (field.name for field in fields(LiveOptions) if field.name != "follow")
    return {name: value for name in names if (value := getattr(args, name)) is not None}
