"""`probstream generate --kind tracks`."""

import pyarrow as pa

from probstream.pipelines import summarize
from probstream.pipelines.samples.stream import SyntheticStream

TEN_MINUTES = 600 * 10**6


def test_pieces_fit_together_in_order_of_time():
    stream = SyntheticStream("tracks", rate=500)
    whole = stream.between(0, 20_000_000)
    pieces = stream.between(0, 7_999_999), stream.between(7_999_999, 20_000_000)
    assert pa.concat_tables(pieces).equals(whole)
    assert whole["time"].to_pylist() == sorted(whole["time"].to_pylist())


def test_the_things_are_the_items_of_labels_and_only_west_is_off():
    tracks = SyntheticStream("tracks", rate=20, truth=1).between(0, TEN_MINUTES)
    items = SyntheticStream("labels", rate=20).between(0, TEN_MINUTES)
    flags = {"value": "label", "prob": "score", "entity": "track", "truth": "truth"}
    rows = summarize(tracks, key="district,camera", **flags).to_pylist()
    assert sum(row["items"] for row in rows) == len(items) < len(tracks) / 3
    off = [row["key"] for row in rows if any(abs(entry["z"] or 0) > 4 for entry in row["top"])]
    assert off == ["uptown,west"]
