"""`probstream dashboard`: serve a live page over a store."""

from __future__ import annotations

import argparse
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec

from ..errors import UsageError
from ..text import say

_EXTRA = ("cachetools", "plotly", "starlette", "uvicorn")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a SQLite file or a postgresql:// URL")
    parser.add_argument(
        "--adjust", metavar="FILE", help="give counts adjusted for shifted shares, as `query` does"
    )
    add_address_arguments(parser)


def add_address_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (default %(default)s)"
    )
    parser.add_argument(
        "--port", type=_port, default=8050, help="0 takes any free port (default %(default)s)"
    )


def main(args: argparse.Namespace) -> int:
    require_extra()
    from ...dashboard.api.endpoints import Api
    from ...dashboard.web.server import listen, serving
    from ..calibration.mapping import load

    adjust = args.adjust and load(args.adjust).to_json()
    with Api(args.store, adjust) as api, listen(args.host, args.port) as listener:
        api.status()  # A mistyped store fails here. One that goes away later is waited for.
        with until_interrupted(), serving(api, listener) as address:
            say(f"the dashboard is at {address} (Ctrl-C stops it)")
            threading.Event().wait()
    return 0


def require_extra() -> None:
    """Raise `UsageError` unless the packages of the `dashboard` extra are installed."""
    if missing := [name for name in _EXTRA if find_spec(name) is None]:
        raise UsageError(
            f"the dashboard needs {', '.join(missing)}; install the `dashboard` extra, "
            'with `pip install ".[dashboard]"` in a checkout of probstream'
        )


@contextmanager
def until_interrupted() -> Iterator[None]:
    """End the block without an error on Ctrl-C or SIGTERM, the normal ways to stop a server."""
    stops = signal.SIGINT, signal.SIGTERM
    before = {stop: signal.signal(stop, signal.default_int_handler) for stop in stops}
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        for stop, handler in before.items():
            signal.signal(stop, handler)


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)
