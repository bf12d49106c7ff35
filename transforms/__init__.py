"""Beam transforms over the sketches.

Names load on first use: `Events`, `Windows` and `Pane` are plain data, and the store and the
dashboard use them without paying for an import of Beam.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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
    from .events import Events
    from .pane import Pane
    from .summarize import Summarize
    from .windows import Windows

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

_MODULES = {"Events": "events", "Pane": "pane", "Summarize": "summarize", "Windows": "windows"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES.get(name, 'combiners')}", __name__), name)
