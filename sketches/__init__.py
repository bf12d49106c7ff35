"""Mergeable sketches of uncertain data. They need numpy and pyarrow, and know nothing of Beam.

Every sketch has the same verbs: `update`, `merge`, `estimate`, `copy`, `to_bytes`, `from_bytes`.
"""

from .average import AvgEstimate, AvgSketch
from .distinct import DistinctSketch
from .errors import InvalidItem, SketchFormatError, SketchMismatch
from .items import Items
from .moments import CountSketch, SumSketch
from .quantiles import QuantilesSketch
from .repeat_rate import RepeatRateSketch
from .sketch import Estimate
from .summary import AGGREGATES, Summary
from .top import TopSketch, TopValue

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
