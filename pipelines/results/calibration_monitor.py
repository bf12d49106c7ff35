"""Compare a whole run's probabilities with the truth, and warn when they are miscalibrated."""

from __future__ import annotations

import numpy as np

from ...sketches import TruthSketch
from ...windowing.pane import ON_TIME, Panes
from ...windowing.windows import Windows
from ..text import counted

_DEVIATIONS = 4
_FALSE_ALARM_RATE = 0.01
_MIN_VARIANCE = 0.05
"""A floor, since probabilities that were rounded to 0 or 1 claim no variance at all."""


class CalibrationMonitor:
    """Each value's expected and observed count, in `sketch`, over all keys and windows so far."""

    def __init__(self, sketch: TruthSketch | None = None) -> None:
        self.sketch = sketch or TruthSketch()

    def add(self, panes: Panes, windows: Windows) -> None:
        """Add the on-time panes of windows that do not overlap, so that each item counts once."""
        disjoint = panes.partials.starts % (windows.disjoint_period_us or 1) == 0
        chosen = np.flatnonzero(disjoint & (panes.timings == ON_TIME))
        self.sketch.merge_summaries(panes.partials.summaries, chosen)

    def warning(self) -> str | None:
        """A warning that names the value furthest off, or None if chance explains every gap."""
        values, expected, variances, observed = self.sketch.by_value()
        variances = np.maximum(variances, _MIN_VARIANCE)
        gaps = np.abs(observed - expected)
        # A rare value is far from normal, and among many values one is always far off. So the gap
        # must also be unlikely for any of them, by Bennett's inequality, which bounds the chance
        # of such a gap by exp(-surprise).
        surprises = (variances + gaps) * np.log1p(gaps / variances) - gaps
        unlikely = np.exp(-surprises) * len(gaps) < _FALSE_ALARM_RATE
        off = unlikely & (gaps > _DEVIATIONS * np.sqrt(variances))
        if not off.any():
            return None
        at = int(np.where(off, surprises, 0).argmax())
        (value,) = values.take(slice(at, at + 1)).decode().to_list()
        others = f" (and {more:,} more)" if (more := int(off.sum()) - 1) else ""
        fix = (
            "`probstream calibrate` fits a correction"
            if observed.any()
            else "no listed value ever occurred, so check how the truth is spelt, or else calibrate"
        )
        return (
            f"warning: the probabilities are off. Where the truth is known, the value {value!r}"
            f"{others} occurred {counted(round(observed[at]), 'time')}, against an expected "
            f"{expected[at]:,.1f} ± {np.sqrt(variances[at]):,.1f}; {fix}"
        )
