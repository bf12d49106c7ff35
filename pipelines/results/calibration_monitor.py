"""Compare a whole run's probabilities with the truth, and warn when either is not to be trusted."""

from __future__ import annotations

import numpy as np

from ...sketches import TruthSketch
from ...sketches.aggregates.corrected import MIN_CHECKED
from ...sketches.items.values import DictionaryEncoded, Value
from ...sketches.kernels.arrays import Floats
from ...windowing.pane import ON_TIME, Panes
from ...windowing.windows import Windows
from ..text import counted

_DEVIATIONS = 4
_FALSE_ALARM_RATE = 0.01
_MIN_VARIANCE = 0.05
"""A floor, since probabilities that were rounded to 0 or 1 claim no variance at all."""
_NOTHING_OCCURRED = (
    "no listed value ever occurred, so check how the truth is spelt, or else calibrate"
)


class CalibrationMonitor:
    """Each value's expected and observed count, in `sketch`, over all keys and windows so far."""

    def __init__(self, sketch: TruthSketch | None = None) -> None:
        self.sketch = sketch or TruthSketch()

    def add(self, panes: Panes, windows: Windows) -> None:
        """Add the on-time panes of windows that do not overlap, so that each item counts once."""
        disjoint = panes.partials.starts % (windows.disjoint_period_us or 1) == 0
        chosen = np.flatnonzero(disjoint & (panes.timings == ON_TIME))
        self.sketch.merge_summaries(panes.partials.summaries, chosen)

    def furthest_off(self) -> Value | None:
        """The value that `warning` names, or None if it has no warning."""
        values, expected, variances, observed = self.sketch.by_value()
        surprises = _surprises(observed - expected, np.maximum(variances, _MIN_VARIANCE))
        return _value_at(values, int(surprises.argmax())) if surprises.any() else None

    def warning(self) -> str | None:
        """A warning that names the value furthest off, or None if chance explains every gap."""
        values, expected, variances, observed = self.sketch.by_value()
        variances = np.maximum(variances, _MIN_VARIANCE)
        if not (surprises := _surprises(observed - expected, variances)).any():
            return None
        at = int(surprises.argmax())
        others = f" (and {more:,} more)" if (more := np.count_nonzero(surprises) - 1) else ""
        return (
            f"warning: the probabilities are off. Where the truth is known, the value "
            f"{_value_at(values, at)!r}{others} occurred {counted(round(observed[at]), 'time')}, "
            f"against an expected {expected[at]:,.1f} ± {np.sqrt(variances[at]):,.1f}; "
            + (self._remedy() if observed.any() else _NOTHING_OCCURRED)
        )

    def sample_warning(self) -> str | None:
        """A warning if the checked items' probabilities are plainly unlike those of all items."""
        sampling = self.sketch.sampling()
        if sampling is None or not MIN_CHECKED <= sampling.checked < sampling.items:
            return None
        total, checked = sampling.items, sampling.checked
        # Two figures between 0 and 1 are compared for each value: p, and the doubt 4p(1 - p). The
        # second shows a reviewer who takes the hard cases, whose mean p may be the usual one.
        means, doubts = sampling.counts / total, 4 * sampling.variances / total
        sums = np.concatenate([sampling.checked_counts, 4 * sampling.checked_variances])
        spreads = np.concatenate([means * (1 - means) - doubts / 4, doubts * (1 - doubts)])
        gaps = sums - checked * np.concatenate([means, doubts])
        if not (surprises := _surprises(gaps, np.maximum(checked * spreads, _MIN_VARIANCE))).any():
            return None
        if surprises[: len(means)].any():
            at = int(surprises[: len(means)].argmax())
            sign = (
                f"the mean probability of {_value_at(sampling.values, at)!r} is "
                f"{sums[at] / checked:.3g} among them, and {means[at]:.3g} among all items"
            )
        else:
            sign = f"the model is {'less' if gaps[surprises.argmax()] > 0 else 'more'} sure of them"
        return (
            f"warning: the checked items are no random sample: {sign}. Corrected counts hold only "
            "for keys and windows whose items were checked at random; --sample draws such items"
        )

    def _remedy(self) -> str:
        """What to do about probabilities that are off, by what the checked items can give."""
        sampling, calibrate = self.sketch.sampling(), "`probstream calibrate` fits a correction"
        if sampling is None or self.sample_warning():
            return calibrate
        if sampling.checked < min(MIN_CHECKED, sampling.items):
            real = f"check at least {MIN_CHECKED} items at random"
        else:
            real = "read `corrected` and its interval, not `count` and `stddev`"
        return f"for real counts, {real}. For the other figures, {calibrate}"


def _surprises(gaps: Floats, variances: Floats) -> Floats:
    """How unlikely each gap between a sum and its expectation is; 0 where chance explains it.

    A rare value is far from normal, and among many values one is always far off. So a gap must also
    be unlikely for any of them, by Bennett's inequality, which bounds its chance by exp(-surprise).
    """
    gaps = np.abs(gaps)
    surprises = (variances + gaps) * np.log1p(gaps / variances) - gaps
    unlikely = np.exp(-surprises) * len(gaps) < _FALSE_ALARM_RATE
    return np.where(unlikely & (gaps > _DEVIATIONS * np.sqrt(variances)), surprises, 0)


def _value_at(values: DictionaryEncoded, at: int) -> Value:
    return values.take(slice(at, at + 1)).decode().to_list()[0]
