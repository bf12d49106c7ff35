"""Mergeable sketches of uncertain data. They need numpy and pyarrow, and know nothing of Beam.

Every sketch has the same verbs: `update`, `merge`, `estimate`, `copy`, `to_bytes`, `from_bytes`.
"""

from .aggregates.average import AvgEstimate, AvgSketch
from .aggregates.distinct import DistinctSketch
from .aggregates.moments import CountSketch, SumSketch
from .aggregates.quantiles import QuantilesSketch
from .aggregates.repeat_rate import RepeatRateSketch
from .aggregates.top import TopSketch, TopValue
from .errors import InvalidItem, SketchFormatError, SketchMismatch
from .items.batch import Items
from .sketch import Estimate
from .summary import AGGREGATES, Summary

__all__ = [
    "AGGREGATES",
    "AvgEstimate",
    "AvgSketch",
    "CountSketch",
    "DistinctSketch",
    "Estimate",
    "InvalidItem",
    "Items",
    "QuantilesSketch",
    "RepeatRateSketch",
    "SketchFormatError",
    "SketchMismatch",
    "SumSketch",
    "Summary",
    "TopSketch",
    "TopValue",
]
