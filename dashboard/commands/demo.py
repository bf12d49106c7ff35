"""`probstream demo`: a live generated stream, the job and the dashboard together."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from ...pipelines.text import say
from .serve import add_address_arguments, require_extra, until_interrupted

_STORIES = {
    "readings": "speeds from six street sensors: south drifts faster and back, and east has jams",
    "labels": "what six street cameras saw: bicycles come and go in south, and east has crowds",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--kind",
        choices=tuple(_STORIES),
        default="readings",
        help="speeds from street sensors (default), or what their cameras saw",
    )
    add_address_arguments(parser)


def main(args: argparse.Namespace) -> int:
    require_extra()
    with until_interrupted(), tempfile.TemporaryDirectory(prefix="probstream-demo-") as folder:
        from ..api.answers import Api
        from ..web.server import listen, serving
        from .demo_stream import DemoStream

        store = Path(folder, "demo.db")
        with listen(args.host, args.port) as listener, DemoStream(args.kind, store) as stream:
            say(f"generating {_STORIES[args.kind]}")
            stream.write_history()
            with Api(str(store)) as api, serving(api, listener) as address:
                say(f"the store is {store}, until the demo ends")
                say(f"the dashboard is at {address} (Ctrl-C stops everything)")
                stream.feed_job()
    return 0
