"""Beam transforms over the sketches."""

from ..windowing.events import Events
from ..windowing.pane import Pane
from ..windowing.windows import Windows
from .combiners import (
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
from .summarize import Summarize

__all__ = [
    "AvgFn",
    "ChanceFn",
    "CountFn",
    "DistinctFn",
    "Events",
    "MaxFn",
    "MinFn",
    "Pane",
    "QuantilesFn",
    "RepeatRateFn",
    "SumFn",
    "Summarize",
    "SummaryFn",
    "TopFn",
    "TruthFn",
    "Windows",
]
