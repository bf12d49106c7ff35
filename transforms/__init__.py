"""Beam transforms over the sketches."""

from ..windowing.events import Events
from ..windowing.pane import Pane
from ..windowing.windows import Windows
from .combiners import (
    AvgFn,
    CountFn,
    DistinctFn,
    QuantilesFn,
    RepeatRateFn,
    SumFn,
    SummaryFn,
    TopFn,
)
from .summarize import Summarize

__all__ = [
    "AvgFn",
    "CountFn",
    "DistinctFn",
    "Events",
    "Pane",
    "QuantilesFn",
    "RepeatRateFn",
    "SumFn",
    "Summarize",
    "SummaryFn",
    "TopFn",
    "Windows",
]
