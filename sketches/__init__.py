"""Mergeable sketches of uncertain data. They need numpy and pyarrow, and know nothing of Beam.

Every sketch has the same verbs: `update`, `merge`, `estimate`, `copy`, `to_bytes`, `from_bytes`.
"""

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
