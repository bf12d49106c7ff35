"""How soon the page is drawn from a day of one-minute windows, and what a live update costs.

The store has 20 keys, and each window 300 items of three alternatives, Zipf(1.2) over a million.
A page is timed in Chromium, from its request until its charts and table are drawn, by a server
that has merged nothing yet. A second store has 10,000 keys and small windows of labels.
"""

import json
import statistics
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from probstream.dashboard.api.endpoints import Api
from probstream.dashboard.api.params import Params
from probstream.pipelines.results.rows import Results
from probstream.pipelines.samples.stream import SyntheticStream
from probstream.pipelines.store import query
from probstream.sketches import Items
from probstream.sketches.summary import plan_of
from probstream.windowing.events import Events
from probstream.windowing.pane import EARLY, ON_TIME, Panes
from probstream.windowing.slicing import summarize_slices
from tests.support.dashboards import MINUTE, TEN_O_CLOCK, Shelf, chromium, dashboard
from tests.support.sinks import open_output

from .figures import Figure

KEYS = [f"key-{number}" for number in range(20)]
ITEMS = 300
DAY = 1440
MIDNIGHT = TEN_O_CLOCK - 600 * MINUTE
REPEATS = 3

_SAMPLES = 1999
"""How many different windows are made, and then reused. Making all would take minutes."""

_DRAWN = "() => document.querySelector('main').ariaBusy === 'false' && performance.now()"


def run():
    with tempfile.TemporaryDirectory() as folder:
        shelf = Shelf(Path(folder, "day.db"))
        _write_day(shelf)
        with chromium() as browser:
            pages = [
                _page_figure(browser, shelf, "Last hour", "1h", minutes=60, at_most=2),
                _page_figure(browser, shelf, "Whole day", "1d", minutes=DAY, at_most=5),
            ]
        return pages + _update_figures(shelf) + _fleet_figures(Shelf(Path(folder, "fleet.db")))


def _write_day(shelf):
    """By one live job, which leaves the newest windows without roll-ups."""
    with open_output(shelf.target, shelf.settings, live=True) as output:
        for hour in range(0, DAY, 60):
            output.write(_windows(shelf.settings, range(hour, hour + 60)))


@cache
def _sample(number):
    rng = np.random.default_rng(number)
    offsets = np.arange(0, 3 * ITEMS + 1, 3, dtype=np.int32)
    values = rng.zipf(1.2, 3 * ITEMS) % 1_000_000
    probs = rng.dirichlet([1, 1, 1, 1], ITEMS)[:, :3].ravel()
    return Items.from_arrow(*(pa.ListArray.from_arrays(offsets, x) for x in (values, probs)))


def _windows(settings, minutes, keys=KEYS, timing=ON_TIME):
    places = [(minute, KEYS.index(key)) for minute in minutes for key in keys]
    items = Items.concat([_sample((m * len(KEYS) + key) % _SAMPLES) for m, key in places])
    times, codes = np.array(places).repeat(ITEMS, axis=0).T
    events = Events(items, MIDNIGHT + times * MINUTE, pa.array(KEYS).take(codes))
    return _results(settings, events, timing)


def _results(settings, events, timing):
    partials = summarize_slices(events, settings.windows, plan_of(settings.summary))
    return list(Results.of(Panes.of(partials, timing, settings.alerts), settings, with_sketch=True))


def _page_figure(browser, shelf, name, last, minutes, at_most):
    """A first visit, on which the browser has yet to compile the chart library."""
    seconds = []
    for _ in range(REPEATS):
        with dashboard(shelf.target) as address, browser.new_context() as context:
            page = context.new_page()
            page.set_viewport_size({"width": 1440, "height": 900})
            page.goto(f"{address}?last={last}", wait_until="commit")
            page.wait_for_selector("main", state="attached")
            seconds.append(page.wait_for_function(_DRAWN, timeout=120_000).json_value() / 1000)
            items = page.locator("#total-items data").get_attribute("value")
            assert int(items) == minutes * len(KEYS) * ITEMS
            assert page.locator(".main-svg .trace").count() > 7
            assert page.locator("#keys-body tr").count() == len(KEYS)
            step = page.locator("#step option").first.text_content()
    detail = f"first visit, empty caches; step: {step}; median of {REPEATS}"
    return Figure(f"{name} drawn", statistics.median(seconds), "s", at_most=at_most, detail=detail)


def _fleet_figures(shelf):
    """What choosing a view, and the table of keys, add to the merge that no page can avoid."""
    stream, settings = SyntheticStream("labels", rate=1000, keys=10_000), shelf.settings
    with open_output(shelf.target, settings) as output:
        for start in range(MIDNIGHT, MIDNIGHT + 24 * MINUTE, MINUTE):
            table = stream.between(start, start + MINUTE).combine_chunks()
            items = Items.from_arrow(table["values"], table["probs"])
            events = Events(items, table["time"].cast(pa.int64()).to_numpy(), table["key"])
            output.write(_results(settings, events, ON_TIME))
    with Api(shelf.target) as api:
        began = time.process_time()
        series = api.series(Params())
        api.keys(Params.parse([("from", series["from"]), ("to", series["to"])]))
        page = time.process_time() - began
    query(shelf.target, start=series["from"], every=series["every"], merge_keys=True)
    ratio = page / (time.process_time() - began - page)
    detail = f"{page:.1f} s of CPU; beside `query` over the same steps"
    return [
        Figure("10,000 keys: steps on a first page", len(series["rows"]), "", at_least=10),
        Figure("10,000 keys: a first page", ratio, "x", at_most=2.5, detail=detail),
    ]


class _Watcher:
    """Asks what an open page asks, and notes the server's CPU time and the series' size."""

    def __init__(self, api, last):
        self._api, self._last, self._cursor = api, last, ""

    def look(self):
        began = time.process_time()
        series = self._api.series(Params.parse([("last", self._last), ("since", self._cursor)]))
        self._api.keys(Params.parse([("from", series["from"]), ("to", series["to"])]))
        self._cursor = series["cursor"]
        return time.process_time() - began, len(json.dumps(series))


def _update_figures(shelf):
    """Each of ten minutes gets an early pane for every key, and then on-time panes."""
    costs = {}
    with Api(shelf.target) as hour_api, Api(shelf.target) as day_api:
        watchers = {"hour": _Watcher(hour_api, "1h"), "day": _Watcher(day_api, "1d")}

        def look(event):
            for view, watcher in watchers.items():
                costs.setdefault((view, event), []).append(watcher.look())

        look("first")
        for minute in range(DAY, DAY + 10):
            shelf.write(_windows(shelf.settings, [minute], timing=EARLY))
            look("new window")
            shelf.write(_windows(shelf.settings, [minute], KEYS[:1]))
            look("one key")
            shelf.write(_windows(shelf.settings, [minute], KEYS[1:]))
            look("other keys")
            look("nothing")

    def cost(view, event, which=0):
        return statistics.mean(sample[which] for sample in costs[view, event])

    def share(event, words, at_most):
        value = 100 * cost("day", event) / cost("day", "first")
        detail = f"{1000 * cost('day', event):.0f} ms of CPU; of the day's first drawing"
        return Figure(f"Update: {words}", value, "%", at_most=at_most, detail=detail)

    sent = 100 * cost("day", "other keys", 1) / cost("day", "first", 1)
    longer = cost("day", "other keys") / cost("hour", "other keys")
    return [
        share("nothing", "nothing changed", 1),
        share("one key", "one key's window changed", 4),
        share("other keys", "19 keys' windows changed", 10),
        share("new window", "a new window for each key, range rolling", 25),
        Figure("Update: series sent", sent, "%", at_most=5, detail="of the day's first answer"),
        Figure("Update: day against hour", longer, "x", at_most=3, detail="24 times the range"),
    ]
