"""The library beside Beam's stock combiners and DataSketches, in one process on one core."""

import contextlib
import os
import time
from operator import mul
from typing import Any

import apache_beam as beam
import datasketches
import numpy as np
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.stats import ApproximateQuantiles, ApproximateUnique

from probstream.sketches import Items, Summary
from probstream.transforms import Summarize, SummaryFn

from .figures import Figure
from .workload import zipf

CERTAIN = 5_000_000
BATCH = 500_000
DICTS = 1_000_000

_INPUT = {}  # Not in the pipeline, which would time the pickling of it.


def run():
    rng = np.random.default_rng(0)
    _INPUT["certain"] = np.split(zipf(rng, CERTAIN), CERTAIN // BATCH)
    values = zipf(rng, 3 * DICTS).reshape(-1, 3).tolist()
    probs = rng.dirichlet(np.ones(4), DICTS)[:, :3].tolist()
    keys = [f"key-{n % 10}" for n in range(DICTS)]
    dicts = (dict(zip(v, p, strict=True)) for v, p in zip(values, probs, strict=True))
    _INPUT["dicts"] = list(zip(keys, dicts, strict=True))
    _INPUT["numbers"] = [(key, row[0]) for key, row in zip(keys, values, strict=True)]
    with _one_core():
        return [
            _ratio("Speed beside Beam's stock combiners", _stock, _summarize, at_least=100),
            _ratio("Speed beside DataSketches", _datasketches, _summary, at_least=2),
            _ratio("SummaryFn's time ÷ Beam's mean, same dicts", _summary_fn, _mean, at_most=3),
            _ratio("The same ÷ Beam's mean on plain numbers", _summary_fn, _plain_mean),
        ]


@contextlib.contextmanager
def _one_core():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def _ratio(name, top, bottom, **target):
    """Of the best of three runs each, taken in turns."""
    above, below = map(min, zip(*(map(_seconds, (top, bottom)) for _ in range(3)), strict=True))
    return Figure(name, above / below, "x", detail=f"{above:.2f} s ÷ {below:.2f} s", **target)


def _seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@contextlib.contextmanager
def _elements(name):
    with beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline:
        # Without a type, Beam would infer one by walking through all of the input.
        yield pipeline | beam.Impulse() | beam.FlatMap(_fetch, name).with_output_types(Any)


def _fetch(_, name):
    return _INPUT[name]


def _stock():
    with _elements("certain") as batches:
        values = batches | "Unbatch" >> beam.FlatMap(lambda batch: batch.tolist())
        values | "Count" >> beam.combiners.Count.Globally()
        values | "Mean" >> beam.combiners.Mean.Globally()
        values | "Unique" >> ApproximateUnique.Globally(error=0.03)
        values | "Quantiles" >> ApproximateQuantiles.Globally(5)


def _summarize():
    with _elements("certain") as batches:
        batches | beam.Map(lambda batch: Items.from_arrow(pa.array(batch))) | Summarize.Globally()


def _datasketches():
    theta = datasketches.update_theta_sketch(13)
    kll = datasketches.kll_doubles_sketch(400)
    frequent = datasketches.frequent_items_sketch(10)
    for batch in _INPUT["certain"]:
        kll.update(batch.astype(float))  # The other two take one value a call.
        for value in batch.tolist():
            theta.update(value)
            frequent.update(value)
    return theta.get_estimate(), kll.get_quantile(0.5), frequent.num_active_items


def _summary():
    summary = Summary(["distinct", "quantiles", "top"])
    for batch in _INPUT["certain"]:
        summary.update(Items.from_arrow(pa.array(batch)))
    return summary.estimate()


def _mean():
    """Beam's mean takes numbers, so each dict is first turned into its expected value."""
    with _elements("dicts") as pairs:
        numbers = pairs | beam.MapTuple(lambda key, d: (key, sum(map(mul, d, d.values()))))
        numbers | beam.CombinePerKey(beam.combiners.MeanCombineFn())


def _plain_mean():
    with _elements("numbers") as pairs:
        pairs | beam.CombinePerKey(beam.combiners.MeanCombineFn())


def _summary_fn():
    with _elements("dicts") as pairs:
        pairs | beam.CombinePerKey(SummaryFn())
