"""A Beam pipeline of your own: the likely topics of search queries, per region and minute."""

import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from probstream.transforms import Summarize

# Seconds, region, and what a classifier made of the query.
QUERIES = [
    (3, "eu", {"car": 0.2, "animal": 0.7, "film": 0.1}),
    (20, "eu", {"car": 0.45, "animal": 0.4}),
    (41, "us", {"film": 0.6, "car": 0.3}),
    (75, "eu", {"car": 0.9}),
]


def show(result, window=beam.DoFn.WindowParam):
    region, row = result
    topics = ", ".join(f"{top['value']} {top['count']:.2f}" for top in row["top"])
    print(f"{region} minute {int(window.start) // 60}: {row['count']:.2f} queries; {topics}")


with beam.Pipeline(FnApiRunner()) as pipeline:
    (
        pipeline
        | beam.Create(QUERIES)
        | beam.MapTuple(lambda time, region, topics: TimestampedValue((region, topics), time))
        | beam.WindowInto(FixedWindows(60))
        | Summarize.PerKey(aggregates=["count", "top"])
        | beam.Map(show)
    )
