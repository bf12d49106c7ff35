"""`probstream demo`: a live generated stream, the job and the dashboard together."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from ..text import say
from .dashboard import add_address_arguments, require_extra, until_interrupted

_STORIES = {
    "tracks": "what six street cameras tracked: bicycles come and go in south, east has crowds",
    "labels": "what six street cameras saw: bicycles come and go in south, east has crowds",
    "readings": "speeds from six street sensors: south drifts faster and back, east has jams",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--kind",
        choices=tuple(_STORIES),
        default="tracks",
        help="the things that street cameras tracked (default), the labels of single sightings, "
        "or speeds from their sensors",
    )
    add_address_arguments(parser)


def main(args: argparse.Namespace) -> int:
    require_extra()
    with until_interrupted(), tempfile.TemporaryDirectory(prefix="probstream-demo-") as folder:
        from ...dashboard.api.endpoints import Api
        from ...dashboard.demo_stream import DemoStream
        from ...dashboard.web.server import listen, serving

        store = Path(folder, "demo.db")
        with listen(args.host, args.port) as listener, DemoStream(args.kind, store) as stream:
            say(f"generating {_STORIES[args.kind]}, west goes wrong, and coast falls silent")
            stream.write_history()
            with Api(str(store)) as api, serving(api, listener) as address:
                say(f"the store is {store}, until the demo ends")
                say(f"the dashboard is at {address} (Ctrl-C stops everything)")
                stream.feed_job()
    return 0
