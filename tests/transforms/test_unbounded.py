"""`source | ToElements | WindowInto | CombinePerKey`, from Kafka."""

import apache_beam as beam
import numpy as np
import pytest

from probstream.pipelines.job.job import Job
from probstream.pipelines.runners.flink.cluster.deployment import Deployment
from probstream.sketches import Items
from probstream.transforms import Events, ToElements, TopFn
from support import combining
from support.flink import MASTER, PATIENCE, POOL
from support.pipelines import run


def test_each_item_gets_its_own_key_and_time():
    items = [{"car": 0.5, 2: 0.25}, {}, {2**60 + 1: 1}]
    batch = Events(Items.from_dicts(items), np.array([1, -2, 3_000_000]), ["a", None, "a"])
    stamped = beam.Map(lambda pair, time=beam.DoFn.TimestampParam: (*pair, time.micros))
    found = run(lambda p: p | beam.Create([batch]) | ToElements() | stamped)
    assert found == [("a", items[0], 1), (None, {}, -2), ("a", items[2], 3_000_000)]


def test_labels_that_look_like_other_values_stay_labels():
    batch = Events(Items.from_dicts([{"1": 0.5, "None": 0.25}, {"1.0": 0.125}], labels=True))
    ((key, top),) = run(
        lambda p: p | beam.Create([batch]) | ToElements() | beam.CombinePerKey(TopFn())
    )
    assert (key, [one.value for one in top]) == (None, ["1", "None", "1.0"])


def test_every_combinefn_on_the_direct_runner(topic, tmp_path):
    combining.send(url := topic())
    pipeline = beam.Pipeline("DirectRunner")
    combining.build(pipeline, url, path := tmp_path / "results.jsonl")
    result = pipeline.run()
    try:
        combining.check(path)
    finally:
        result.cancel()


@pytest.mark.flink
@pytest.mark.timeout(600)
def test_every_combinefn_on_flink(cluster, topic, tmp_path):
    combining.send(url := topic())
    flags = [f"--flink_master={MASTER}", f"--environment_config={POOL}", "--parallelism=2"]
    job = Job(inputs=(url,), beam_flags=tuple(flags))
    path = tmp_path / "results.jsonl"
    with Deployment(job).submit(lambda pipeline: combining.build(pipeline, url, path)) as (
        running,
        _,
    ):
        combining.check(path, PATIENCE)
        running.cancel()
        running.await_end()
