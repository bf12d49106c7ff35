from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from probstream.sketches import Items
from probstream.sketches.items import converters
from probstream.windowing.events import Events

ITEMS = Items.from_dicts([{1: 1}])
NOON = datetime(2026, 1, 5, 12, tzinfo=UTC)
MICROS = 1_767_614_400_000_000


@pytest.mark.parametrize(
    "times",
    [
        *(np.array(["2026-01-05T12"], f"datetime64[{unit}]") for unit in ("h", "s", "us", "ns")),
        pd.Series([NOON]).dt.tz_convert("Asia/Tokyo"),
        pd.DatetimeIndex([NOON]).as_unit("ns"),
        pl.Series([NOON]),
        pa.array([NOON], pa.timestamp("ms")),
        [NOON],
        [MICROS],
        np.array([MICROS + 0.5]),
    ],
)
def test_times_of_any_form_become_microseconds(times):
    events = Events(ITEMS, times, ["gate"])
    assert (events.times.tolist(), events.times.dtype) == ([MICROS], np.int64)
    assert events.keys.to_pylist() == ["gate"]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.array([MICROS * 1000]), "divide them by 1000"),
        (np.array(["NaT"], "datetime64[s]"), "none for item 0"),
        (pa.array([None], pa.int64()), "none for item 0"),
        (["noon"], "datetimes or microseconds"),
    ],
)
def test_what_is_no_time_is_refused(times, message):
    with pytest.raises(ValueError, match=message):
        Events(ITEMS, times)


def test_pieces_keep_each_item_with_its_time_and_key(monkeypatch):
    monkeypatch.setattr(converters, "_MAX_UNCHUNKED", 8)
    monkeypatch.setattr(converters, "_CHUNK", 8)
    numbers = np.arange(30)
    pieces = list(Events(Items.from_arrow(numbers), numbers, numbers.astype(str)).pieces())
    assert len(pieces) == 4
    rows = [zip(p.items.to_dicts(), p.times, p.keys.to_pylist(), strict=True) for p in pieces]
    assert [row for some in rows for row in some] == [({n: 1}, n, str(n)) for n in range(30)]
