"""The aggregates. Each module has an algorithm, its `Aggregate` for tables, and its public sketch.

    module       computes            by
    moments      COUNT, SUM          exact sums
    average      AVG                 the paper's dynamic programme, then a series in power sums
    distinct     DISTINCT            `WeightedKmv`
    repeat_rate  REPEAT-RATE         `AmsSketch`
    quantiles    MEDIAN, quantiles   `GreenwaldKhanna`
    top          the top values      `MisraGries`
    extremes     MIN, MAX            hazards by value
    chances      Pr[count ≥ n]       convolution, then an Edgeworth series
    truth        calibration checks  exact sums
    corrected    real counts         a regression estimator, from the sums of `truth`
    accuracy     accuracy, recall    exact sums

The four named synopses take over only once a summary has more than 4,096 different values. Until
then their aggregates are computed exactly, from a list of the values that they share.
"""

from ..table.aggregate import Aggregate
from . import (
    accuracy,
    average,
    chances,
    distinct,
    extremes,
    moments,
    quantiles,
    repeat_rate,
    top,
    truth,
)

ALL: tuple[type[Aggregate], ...] = (
    moments.Count,
    moments.Sum,
    average.Avg,
    distinct.Distinct,
    repeat_rate.RepeatRate,
    quantiles.Quantiles,
    top.Top,
    extremes.Min,
    extremes.Max,
    chances.Chances,
    truth.Truth,
    accuracy.Accuracy,
)
"""This is the order of their result fields and of their state in bytes, so a new one comes last."""

NAMES = tuple(kind.name for kind in ALL if kind.selectable)
"""What the `aggregates` setting chooses from."""
