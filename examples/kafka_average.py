"""Each sensor's expected average, minute by minute, from the topic that the first argument names.

A message: {"time": "2026-01-05T10:00:03Z", "sensor": "a", "dist": {"20": 0.7, "21": 0.3}}.
"""

import sys

import apache_beam as beam

from probstream.pipelines.live import ReadKafka
from probstream.transforms import AvgFn, ToElements, Windows

with beam.Pipeline() as pipeline:
    (
        pipeline
        | ReadKafka(sys.argv[1], Windows(size=60), key="sensor")  # kafka://broker:9092/readings
        | ToElements()
        | beam.WindowInto(beam.window.FixedWindows(60))
        | beam.CombinePerKey(AvgFn())
        | beam.MapTuple(lambda sensor, avg: print(sensor, avg.value, flush=True))
    )
