"""The histogram of a summary's values, drawn so that a few outliers do not flatten the rest."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...sketches import Summary

_BINS = 40
_TAIL = 0.02
_SAMPLES = 2000


def distribution(summary: Summary) -> dict[str, Any] | None:
    """Bin `edges`, expected `counts`, and the expected count `outside` the bins. None for labels.

    If all but the tails span no more than a quarter of the values' range, the bins cover only that
    part and a margin.
    """
    if (histogram := summary.histogram(_BINS)) is None:
        return None
    edges, counts = histogram
    low, high = _quantiles(summary, [_TAIL, 1 - _TAIL])
    # Dividing first keeps the difference of two huge values finite.
    margin = high / 4 - low / 4
    if margin == 0 or high - low > edges[-1] / 4 - edges[0] / 4:
        return {"edges": edges, "counts": counts, "outside": 0}

    # Evenly spaced quantiles each stand for an equal share of the expected count.
    samples = _quantiles(summary, ((np.arange(_SAMPLES) + 0.5) / _SAMPLES).tolist())
    inner = np.linspace(max(edges[0], low - margin), min(edges[-1], high + margin), _BINS + 1)
    hits, _ = np.histogram(samples, inner)
    weight = sum(counts) / _SAMPLES
    outside = (_SAMPLES - int(hits.sum())) * weight
    return {"edges": inner.tolist(), "counts": (hits * weight).tolist(), "outside": outside}


def _quantiles(summary: Summary, shares: list[float]) -> list[float]:
    return list(summary.estimate(shares)["quantiles"].values())
