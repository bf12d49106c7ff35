"""Mergeable sketches of uncertain data. They need numpy and pyarrow, and know nothing of Beam.

An *item* takes at most one of its values, with given probabilities, and is otherwise absent. Items
are independent, and a choice for every item is a *possible world*. A sketch estimates the expected
value of an aggregate over all possible worlds, in small space. The model is that of McGregor and
Muthukrishnan, "Estimating Aggregate Properties on Probabilistic Streams", called "the paper" here.

Every sketch has the same methods: `update`, `merge`, `estimate`, `copy`, `to_bytes`, `from_bytes`.

>>> sketch = DistinctSketch()
>>> sketch.update(Items.from_dicts([{"car": 0.5}, {"car": 0.5, "bus": 0.5}]))
>>> sketch.estimate().value  # A car occurs with probability 0.75, and a bus with 0.5.
1.25

Where to read on:

    aggregates/  the algorithms, a module for each aggregate; start here
    items/       `Items`, the batch of input, and the rules for values and probabilities
    table/       many summaries in flat columns, and their bytes
    kernels/     numpy routines for ragged arrays, grouping, convolution and hashing
    sketch.py    the methods that all sketches share
    summary.py   `Summary`, which computes several aggregates in one pass
"""

from .aggregates.accuracy import AccuracySketch
from .aggregates.average import AvgEstimate, AvgSketch
from .aggregates.chances import ChanceSketch
from .aggregates.distinct import DistinctSketch
from .aggregates.extremes import MaxSketch, MinSketch
from .aggregates.moments import CountSketch, SumSketch
from .aggregates.quantiles import QuantilesSketch
from .aggregates.repeat_rate import RepeatRateSketch
from .aggregates.top import TopSketch, TopValue
from .aggregates.truth import TruthSketch
from .errors import InvalidItem, SketchFormatError, SketchMismatch
from .items.batch import Items
from .sketch import Estimate
from .summary import Summary
from .table.settings import DEFAULT_AGGREGATES as AGGREGATES

__all__ = [
    "AGGREGATES",
    "AccuracySketch",
    "AvgEstimate",
    "AvgSketch",
    "ChanceSketch",
    "CountSketch",
    "DistinctSketch",
    "Estimate",
    "InvalidItem",
    "Items",
    "MaxSketch",
    "MinSketch",
    "QuantilesSketch",
    "RepeatRateSketch",
    "SketchFormatError",
    "SketchMismatch",
    "SumSketch",
    "Summary",
    "TopSketch",
    "TopValue",
    "TruthSketch",
]
