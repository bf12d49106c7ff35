"""A store of tracked things from six street cameras, of which `coast` falls silent."""

import pyarrow as pa
import pyarrow.compute as pc

from probstream.pipelines import summarize
from probstream.pipelines.samples.stream import SyntheticStream

from .dashboards import MINUTE, TEN_O_CLOCK, Shelf

TRACKS = {"key": "district,camera", "value": "label", "prob": "score"}


def sightings(minutes=20, rate=8):
    """`coast` stops at minute 14. The probabilities of `west` are off from minute 1.5 to 6.5."""
    stream = SyntheticStream("tracks", rate=rate, keys=6, truth=0.5)
    table = stream.between(TEN_O_CLOCK, TEN_O_CLOCK + minutes * MINUTE)
    is_earlier = pc.field("time").cast(pa.int64()) < TEN_O_CLOCK + 14 * MINUTE
    return table.filter((pc.field("camera") != "coast") | is_earlier)


def street_store(path, **options):
    things = {"entity": "track", "entity_gap": "2s", "truth": "truth", "window": "30s"}
    summarize(sightings(), output=str(path), **TRACKS | things | options)
    return Shelf(path)
