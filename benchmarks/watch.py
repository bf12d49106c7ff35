"""What `watch` spends on a new minute of 10,000 keys, beside `query` on that minute.

Both run in this process, on SQLite, and are timed by CPU. `query` writes JSON Lines to a file. The
watcher's time includes saving its episodes and events. Each rule holds for about 1% of the keys,
and for different ones each minute.
"""

import gc
import io
import statistics
import tempfile
import time
from contextlib import closing, redirect_stderr
from pathlib import Path

import numpy as np
import pyarrow as pa

from probstream.pipelines.cli import main
from probstream.pipelines.results.rows import Results
from probstream.pipelines.samples.stream import SyntheticStream
from probstream.pipelines.store import query
from probstream.pipelines.store.database import Database
from probstream.pipelines.times import iso
from probstream.pipelines.watch.options import WatchOptions
from probstream.pipelines.watch.watcher import Watcher
from probstream.sketches import Items
from probstream.sketches.summary import plan_of
from probstream.windowing.events import Events
from probstream.windowing.pane import ON_TIME, Panes
from probstream.windowing.slicing import summarize_slices
from tests.support.dashboards import MINUTE, TEN_O_CLOCK, Shelf

from .figures import Figure

_WARM_UP = 3


def run(keys=10_000, minutes=12):
    stream = SyntheticStream("labels", rate=keys // 5, keys=keys)
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        shelf = Shelf(Path(folder, "fleet.db"))
        _write_minute(shelf, stream, TEN_O_CLOCK)
        with closing(Database(shelf.target)) as database:
            watchers = {
                name: Watcher(database, WatchOptions(store=shelf.target, **options))
                for name, options in _cases(shelf.target).items()
            }
            costs, events = {name: [] for name in [*watchers, "query"]}, dict.fromkeys(watchers, 0)
            for start in range(TEN_O_CLOCK + MINUTE, TEN_O_CLOCK + minutes * MINUTE, MINUTE):
                for watcher in watchers.values():
                    watcher.register()
                _write_minute(shelf, stream, start)
                for name, watcher in watchers.items():
                    gc.collect()  # Or one of them pays for the garbage of the write.
                    began = time.process_time()
                    events[name] += len(watcher.judge(watcher.event_time(), ["receiver"]))
                    costs[name].append(time.process_time() - began)
                bounds = "--from", iso(start), "--to", iso(start + MINUTE)
                gc.collect()
                began = time.process_time()
                assert main(["query", shelf.target, *bounds, "-o", f"{folder}/rows.jsonl"]) == 0
                costs["query"].append(time.process_time() - began)
    cost = {name: statistics.median(seconds[_WARM_UP:]) for name, seconds in costs.items()}
    return [
        Figure(
            f"A new minute of {keys:,} keys: {name}",
            cost[name] / cost["query"],
            "x",
            at_most=1,
            detail=f"{1000 * cost[name]:.0f} ms ÷ {1000 * cost['query']:.0f} ms for `query`; "
            f"{events[name] / (minutes - 1):.0f} events a minute",
        )
        for name in watchers
    ]


def _cases(store):
    """Options whose rules hold for about 1% of the keys in the store's first minute."""
    entries = query(store, per_value=True).to_pylist()
    label = statistics.mode(entry["value"] for entry in entries)
    counts = query(store)["count"].to_numpy()
    of_label = sorted(entry["count"] for entry in entries if entry["value"] == label)
    of_value = f"count({label})>={of_label[-len(counts) // 100]}"
    return {
        "a rule on a field": {"rule": f"count>={np.quantile(counts, 0.99)}"},
        "a rule on one value": {"rule": of_value},
        "that with `--for 2m` and `--silent-after 5m`": {
            "rule": of_value,
            "for_": "2m",
            "silent_after": "5m",
        },
    }


def _write_minute(shelf, stream, start):
    table, settings = stream.between(start, start + MINUTE).combine_chunks(), shelf.settings
    items = Items.from_arrow(table["values"], table["probs"])
    events = Events(items, table["time"].cast(pa.int64()).to_numpy(), table["key"])
    partials = summarize_slices(events, settings.windows, plan_of(settings.summary))
    shelf.write(
        list(Results.of(Panes.of(partials, ON_TIME, settings.alerts), settings, with_sketch=True))
    )
