"""Tests on a sample of scores: their scale, their totals, and how they relate to labels."""

from __future__ import annotations

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

MAX_TOTAL = 1.02
"""The largest total that is put down to rounding."""
NEGATIVE_CLASS = re.compile(r"0(\.0)?|-1|false|negative|no[nt]?([\W_].*)?", re.IGNORECASE)
"""The usual names of a binary classifier's negative class."""


def number(cell: Any) -> float | None:
    """The cell as a float, or None. Text is parsed, with a decimal point or comma."""
    if isinstance(cell, bool) or cell is None:
        return None
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        found = float(cell.replace(",", ".") if isinstance(cell, str) else cell)
        return None if math.isnan(found) else found
    return None


def total(scores: Iterable[Any], scale: str = "probability") -> float:
    """The sum of the scores as probabilities. Logits always add up to 1, after softmax."""
    numbers = [score for score in map(number, scores) if score is not None]
    if scale == "log":
        return sum(math.exp(min(score, 1)) for score in numbers)
    return 1 if scale == "logit" else sum(numbers) / (100 if scale == "percent" else 1)


def are_exclusive(groups: Iterable[Sequence[tuple[Any, Any]]], scale: str) -> bool:
    """Whether each group of (label, score) could be the alternatives of one item."""
    several = [group for group in groups if len(group) > 1]
    return bool(several) and all(
        len({str(label) for label, _ in group}) == len(group)
        and total((score for _, score in group), scale) <= MAX_TOTAL
        for group in several
    )


def are_logarithms(name: str, scores: Sequence[float]) -> bool:
    """Whether the scores look like log-probabilities: some are below 0, and none is above.

    Whole numbers such as -1 may only mark missing scores, so they count only under a name with
    "log".
    """
    below = [score for score in scores if score < 0]
    fractions = any(score % 1 for score in below if math.isfinite(score))
    return bool(below) and max(scores) <= 1e-6 and (fractions or "log" in name.lower())


def scale_of(name: str, numbers: Sequence[float], is_named: bool) -> str | None:
    """The `--scores` choice that the numbers call for, or None if they are no probabilities.

    `is_named` says that the column's name is that of a score. If not, only 0 to 1 passes.
    """
    if not (numbers and is_named):
        return "probability" if numbers and min(numbers) >= 0 and max(numbers) <= 1.001 else None
    if "logit" in name.lower():
        return "logit"
    # One negative number that keeps coming, such as -1, marks the rows that have no score.
    negative = [score for score in numbers if score < 0]
    is_marker = len(set(negative)) == 1 and (len(negative) > 1 or negative == [-1])
    if are_logarithms(name, numbers) and (not is_marker or "log" in name.lower()):
        return "log"
    if (negative and not is_marker) or max(numbers) < 0:
        return None
    above_one = sum(score > 1.001 for score in numbers) / max(1, sum(s > 0 for s in numbers))
    if above_one <= 0.1:
        return "probability"
    return "percent" if above_one > 0.5 and 10 < max(numbers) <= 100.001 else None


def is_thresholded(pairs: Iterable[tuple[Any, Any]]) -> bool:
    """Whether the labels of these (label, score) pairs come from a threshold on the scores.

    That is the mark of a binary classifier's predicted class beside the probability of its
    positive class: one of the two labels always has the low scores.
    """
    scores = defaultdict(set)
    for label, cell in pairs:
        if label is not None and (score := number(cell)) is not None:
            scores[str(label)].add(score)
            if len(scores) > 2:
                return False
    if not scores:
        return False
    low_label, *_ = labels = sorted(scores, key=lambda label: max(scores[label]))
    low, high, count = scores[low_label], scores[labels[-1]], sum(map(len, scores.values()))
    half = 0.5 if max(high) <= MAX_TOTAL else 50
    if min(low) >= half:  # These may be the scores of whichever class is likelier.
        return False
    parted_at_half = max(low) <= half and (high is low or half <= min(high))
    if parted_at_half and count >= 3 and NEGATIVE_CLASS.fullmatch(low_label):
        return True
    # Other names, or another threshold, need so many scores that chance would not part them.
    return max(low) <= min(high) and math.comb(count, len(low)) >= 200
