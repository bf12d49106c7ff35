"""One file for each aggregate: its state, update, merge and result fields, and its own sketch."""

from ..table.aggregate import Aggregate
from . import average, chances, distinct, extremes, moments, quantiles, repeat_rate, top, truth

NAMED = (
    moments.Count,
    moments.Sum,
    average.Avg,
    distinct.Distinct,
    repeat_rate.RepeatRate,
    quantiles.Quantiles,
    top.Top,
    extremes.Min,
    extremes.Max,
)
"""What `aggregates` chooses from. The order is that of the result's fields, and of their state in
bytes, so none may pass another. `--help` reads this list from the source."""

ALL: tuple[type[Aggregate], ...] = (*NAMED, chances.Chances, truth.Truth)
NAMES = tuple(kind.name for kind in NAMED)
