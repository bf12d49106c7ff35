"""A tally survives its way through Beam's counters."""

import apache_beam as beam
import pytest

from probstream.pipelines.results.record_counts import RecordCounts
from probstream.pipelines.runners.flink.counters import count, tally_of


@pytest.mark.parametrize("dropped", [0, 1e-12, 0.35, 1e6])
def test_tallies_add_up_with_the_probability_that_was_dropped(dropped):
    pipeline = beam.Pipeline("FnApiRunner")
    pipeline | beam.Create([RecordCounts(10, 4, 3, 2, 1, dropped=dropped)] * 2) | beam.Map(count)
    counters = pipeline.run().metrics().query()["counters"]
    total = tally_of({counter.key.metric.name: counter.result for counter in counters})
    assert total == RecordCounts(20, 8, 6, 4, 2, dropped=pytest.approx(2 * dropped, abs=2e-9))
    assert bool(total.dropped) == bool(dropped)
