"""Stores for the dashboard to show, a server over one, and a browser to look with."""

import shutil
from contextlib import contextmanager

from probstream.dashboard.api.endpoints import Api
from probstream.dashboard.web.server import listen, serving
from probstream.pipelines.job.settings import JobSettings
from probstream.pipelines.times import iso
from probstream.sketches import Items, Summary
from probstream.windowing.alerts import Alerts
from probstream.windowing.windows import Windows

from .results import Result, result_of
from .sinks import open_output

MINUTE = 60_000_000
TEN_O_CLOCK = 1_767_607_200_000_000
"""2026-01-05T10:00:00Z, which is minute 0."""
CLOCK_CHANGE = 83 * 1440 - 540
"""The minute of 2026-03-29T01:00:00Z, when clocks in Paris went forward."""

HOSTILE = [
    "<img src=x onerror=\"document.title='owned'\">",
    "'; DROP TABLE probstream_windows; --",
    "=1+1",
    '<a href="http://127.0.0.1:9/">link</a><b>%{y}</b>&lt;',
    "a&key=b#c, d% $x^2$",
]

# Without these, Chromium tries to reach its maker at every start.
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


def at(minute):
    return iso(TEN_O_CLOCK + round(minute * MINUTE))


def readings(key, minute, items=6):
    """Uncertain numbers that differ by key and by minute. A longer list extends a shorter one."""
    level = 10 * len(key or "") + minute % 7
    return [{level + n: 0.25 + n % 3 / 8, level + 2.5 * n + 1: 0.25} for n in range(items)]


class Shelf:
    """Puts windows in a store, as a live job would."""

    def __init__(self, target, windows=None, alert=None, **summary):
        self.target = str(target)
        alerts = Alerts((alert,) if alert else ())
        summary = Summary(**{"chances": alerts.expressions} | summary).settings
        self.settings = JobSettings(windows or Windows(size=60), summary, alerts=alerts)

    def result(self, key, minute, items=None, pane="on_time", minutes=None, truth=None):
        summary = Summary(**self.settings.summary)
        batch = Items.from_dicts(items or readings(key, minute or 0))
        summary.update(batch.with_truth(truth) if truth else batch)
        start, end, windows = None, None, self.settings.windows
        if minute is not None:
            start = TEN_O_CLOCK + round(minute * MINUTE)
            end = start + (
                round(minutes * MINUTE) if minutes else windows.size_us or windows.gap_us
            )
        return Result.of(key, start, end, pane, summary, self.settings)

    def write(self, results):
        with open_output(self.target, self.settings, self.settings.windows.timed) as output:
            output.write(results)
        return self

    def put(self, *window, **details):
        return self.write([self.result(*window, **details)])

    def fill(self, keys, minutes):
        return self.write([self.result(key, minute) for minute in minutes for key in keys])


def result_at(shelf, minute):
    """A window of one item, for tests that need many and care only where they fall."""
    start, job = TEN_O_CLOCK + minute * MINUTE, shelf.settings
    return result_of("a", start, start + job.windows.size_us, "on_time", [{1: 0.5}], job)


def get(client, path, **parameters):
    """A trailing underscore lets `from` be a keyword."""
    response = client.get(path, params={n.rstrip("_"): v for n, v in parameters.items()})
    assert response.status_code == 200, response.text
    return response.json()


@contextmanager
def dashboard(target, listener=None):
    """Yield the address of a server in this process."""
    own = listener.dup() if listener else listen("127.0.0.1", 0)
    with own, Api(str(target)) as api, serving(api, own) as url:
        yield url


def find_chromium():
    return next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=find_chromium(), args=_OFFLINE) as browser,
    ):
        yield browser
