"""A stream for Kafka that remembers what it sent, and so knows each window's exact answer."""

import json
import math
import random
from collections import defaultdict

import psycopg
import pytest
from confluent_kafka import Producer
from psycopg.rows import dict_row

from .services import wait_for

ORIGIN = 1_767_571_200  # 2026-01-05T00:00:00Z. All times here are minutes after it.
KEYS = "abcdef"
WINDOWS = {
    "fixed": ["--window=1h"],
    "sliding": ["--window=2h", "--slide=1h"],
    "session": ["--session=45m"],
}


class Ledger:
    """Writes to partitions 0 and 1 alone. Without a topic it can only `draw`."""

    def __init__(self, url=None):
        if url is not None:
            bootstrap, self._topic = url.removeprefix("kafka://").split("/")
            self._producer = Producer({"bootstrap.servers": bootstrap, "log_level": 0})
        self._random = random.Random(5)
        self.records = []

    def draw(self, first, last, keys=KEYS, each=4):
        """Records of each key, at the two minutes named and between them."""
        rng, drawn = self._random, []
        for key in keys:
            for minute in (first, last, *(rng.randint(first, last) for _ in range(each - 2))):
                probs = [rng.randint(1, 32) / 64 for _ in range(2)]
                record = {"key": key, "values": rng.sample(range(9), 2), "probs": probs}
                drawn.append({"time": ORIGIN + 60 * minute, **record})
        self.records += drawn
        return drawn

    def send(self, first, last, keys=KEYS, each=4):
        self.send_raw(map(json.dumps, self.draw(first, last, keys, each)))

    def send_raw(self, messages):
        """Messages that count in no answer."""
        for number, message in enumerate(messages):
            self._producer.produce(self._topic, message, partition=number // 2 % 2)
        assert self._producer.flush(60) == 0

    def answer(self, kind):
        """{(key, start, end): figures}, by the definitions."""
        return {window: _figures(records) for window, records in self._windows(kind).items()}

    def _windows(self, kind):
        windows = defaultdict(list)
        latest = {}
        for record in sorted(self.records, key=lambda record: record["time"]):
            key, minute = record["key"], (record["time"] - ORIGIN) // 60
            hour = minute // 60 * 60
            if kind == "fixed":
                windows[key, hour, hour + 60].append(record)
            elif kind == "sliding":
                windows[key, hour - 60, hour + 60].append(record)
                windows[key, hour, hour + 120].append(record)
            else:
                start, earlier = minute, []
                if key in latest and minute < latest[key][2]:
                    start, earlier = latest[key][1], windows.pop(latest[key])
                latest[key] = key, start, minute + 45
                windows[latest[key]] = [*earlier, record]
        return windows


def _figures(records):
    tuples = [pair for one in records for pair in zip(one["values"], one["probs"], strict=True)]
    absent = [math.prod(1 - p for v, p in tuples if v == value) for value in range(9)]
    return {
        "items": len(records),
        "count": sum(prob for _, prob in tuples),
        "sum": sum(value * prob for value, prob in tuples),
        "distinct_count": sum(1 - chance for chance in absent),
    }


def stored(url):
    """{(key, start, end): result fields} of a PostgreSQL store."""
    with psycopg.connect(url, row_factory=dict_row) as database:
        try:
            rows = database.execute("SELECT * FROM probstream_windows").fetchall()
        except psycopg.errors.UndefinedTable:
            return {}
    internal = ("id", "revision", "sketch")
    return {
        (row["key"], *((row[n] // 10**6 - ORIGIN) // 60 for n in ("start_us", "end_us"))): {
            name: value for name, value in row.items() if name not in internal
        }
        for row in rows
    }


def settled(url, answer, closed_by):
    """The store, once it has as many items as the answer and the windows are closed so far."""

    def caught_up():
        rows = stored(url)
        for window, figures in answer.items():
            if window not in rows or rows[window]["items"] < figures["items"]:
                return None
            if window[2] <= closed_by and rows[window]["pane"] == "early":
                return None
        return rows

    try:
        return wait_for(caught_up, "the store", 240)
    except TimeoutError:
        found = {window: (row["pane"], row["items"]) for window, row in stored(url).items()}
        wanted = {window: figures["items"] for window, figures in answer.items()}
        pytest.fail(f"the store stayed at {found}, short of {wanted}")


def assert_exact(rows, answer):
    assert rows.keys() == answer.keys()
    for window, figures in answer.items():
        assert {name: rows[window][name] for name in figures} == pytest.approx(figures, rel=1e-9)


def assert_same(found, wanted):
    """Equal throughout, but for rounding in floats."""
    if isinstance(wanted, dict):
        assert found.keys() == wanted.keys()
        for name in wanted:
            assert_same(found[name], wanted[name])
    elif isinstance(wanted, list):
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    else:
        assert found == (pytest.approx(wanted, rel=1e-9) if isinstance(wanted, float) else wanted)
