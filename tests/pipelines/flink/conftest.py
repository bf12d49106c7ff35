import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from probstream.pipelines.runners.flink.cluster import preflight, running


@pytest.fixture
def clock(monkeypatch):
    """The time of a `RunningJob`, which moves only when that sleeps."""

    def sleep(seconds):
        clock.now += seconds

    clock = SimpleNamespace(now=0.0, sleep=sleep, monotonic=lambda: clock.now)
    monkeypatch.setattr(running, "time", clock)
    return clock


@pytest.fixture
def flink(monkeypatch):
    """A stand-in for a cluster whose TaskManager is on another machine.

    A page is its answer, an HTTP status, or a function that gives either.
    """
    pages = {
        "/config": {"flink-version": "1.20.5"},
        "/jobmanager/config": [{"key": "parallelism.default", "value": "2"}],
        "/jobs": {"jobs": []},
        "/overview": {"slots-total": 4, "slots-available": 3},
        "/taskmanagers": {
            "taskmanagers": [{"path": "pekko.tcp://flink@far.invalid:6122/user", "slotsNumber": 4}]
        },
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            page = pages.get(self.path, 404)
            page = page() if callable(page) else page
            self.send_response(page if isinstance(page, int) else 200)
            self.end_headers()
            self.wfile.write(json.dumps(page).encode())

        do_PATCH = do_GET

        def log_message(self, *_):
            pass

    monkeypatch.setattr(preflight, "_SLOT_SECONDS", 0)
    with HTTPServer(("127.0.0.1", 0), Handler) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,)).start()
        yield SimpleNamespace(pages=pages, master=f"127.0.0.1:{site.server_port}")
        site.shutdown()
