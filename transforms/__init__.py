"""Beam CombineFns and PTransforms that compute expected aggregates over uncertain items."""

from ..windowing.events import Events
from ..windowing.pane import Pane
from ..windowing.windows import Pooling, Windows
from .combiners import (
    AccuracyFn,
    AvgFn,
    ChanceFn,
    CountFn,
    DistinctFn,
    MaxFn,
    MinFn,
    QuantilesFn,
    RepeatRateFn,
    SumFn,
    SummaryFn,
    TopFn,
    TruthFn,
)
from .elements import BadElement
from .summarize import Summarize
from .to_elements import ToElements

__all__ = [
    "AccuracyFn",
    "AvgFn",
    "BadElement",
    "ChanceFn",
    "CountFn",
    "DistinctFn",
    "Events",
    "MaxFn",
    "MinFn",
    "Pane",
    "Pooling",
    "QuantilesFn",
    "RepeatRateFn",
    "SumFn",
    "Summarize",
    "SummaryFn",
    "ToElements",
    "TopFn",
    "TruthFn",
    "Windows",
]
