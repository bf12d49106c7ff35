"""A receiver of events on loopback, and the events that plain Python expects of a watcher."""

import json
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer

from probstream.pipelines.store import episodes
from probstream.pipelines.store.database import Database

from .cli import call
from .dashboards import at


def watch(store, *flags):
    """The events of one `watch --once`, whose rules begin before the first window."""
    return call("watch", store, "--once", "--from", at(-600), *flags).rows


def brief(events):
    return [(event["window_end"], event["key"], event["state"]) for event in events]


def people(count):
    """Items with that expected count of `person`, and one car."""
    return [{"person": 0.5}] * round(2 * count) + [{"car": 0.5}]


def plain_events(figures, test, needed=1):
    """(end minute, key, state, figure) of each event, from {key: {end minute: figure}}."""
    events = []
    for key, series in figures.items():
        is_open, streak = False, 0
        for end, figure in sorted(series.items()):
            streak = streak + 1 if test(figure) != is_open else 0
            if streak == needed:
                is_open, streak = not is_open, 0
                events.append((end, key, "firing" if is_open else "resolved", figure))
    return sorted(events, key=lambda event: (event[0], event[1] or ""))


def open_episodes(store):
    with closing(Database(str(store))) as database, database.reading() as connection:
        return episodes.open_episodes(connection)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Inbox(ThreadingHTTPServer):
    """Keeps what is posted to it. `answers` has the next statuses, or "hang"; then it is 200."""

    server_bind = TCPServer.server_bind

    def __init__(self, port, answers):
        super().__init__(("127.0.0.1", port), _Handler)
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.url = f"http://{self.address}/hook"
        self.answers, self.closing = list(answers), threading.Event()
        self.accepted, self.refused, self.requests = [], [], []

    @property
    def events(self):
        return [event for message in self.accepted for event in message["events"]]

    def handle_error(self, request, client_address):
        """A killed watcher hangs up in the middle of a request."""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        inbox = self.server
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        inbox.requests.append((self.path, self.headers))
        answer = inbox.answers.pop(0) if inbox.answers else 200
        (inbox.accepted if answer == 200 else inbox.refused).append(message)
        if answer == "hang":
            inbox.closing.wait()
            return
        self.send_response(answer)
        self.send_header("Location", inbox.url)
        self.end_headers()

    def log_message(self, *args):
        pass


@contextmanager
def receiver(*answers, port=0):
    with Inbox(port, answers) as inbox:
        threading.Thread(target=inbox.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield inbox
        finally:
            inbox.closing.set()
            inbox.shutdown()
