"""What a column's name suggests that it holds: a score, a label, a position or a time."""

from __future__ import annotations

import difflib
import re

from ..records.column_layout import LIKE_PROBABILITY
from ..records.names import name_key

NAMED_BY_USER = 9
"""The rank of a name that the user gave in a flag. It beats every other rank."""

_LABEL_RANKS = {
    6: re.compile(r"predict|\bpred"),  # Beside a prediction, `label` is the true class.
    4: re.compile(r"label|class|categor|species|common|\bcls\b|entity|intent|sentiment"),
    3: re.compile(r"name|word|token|text|content|\btags?\b|value|descri|object"),
    2: re.compile(r"type|kind"),
}
_NO_LABEL = re.compile(
    r"\b(file|ur[il]|img|time|date|input|source)|path\b|image|version|model"
    r"|true|truth|actual|gold|target|expected|correct|\bgt\b"
)
_IDENTIFIER = re.compile(r"\b(id|index|idx)\b")
_WEAK_SCORE = re.compile(r"\b(max|min|avg|mean|average|total|threshold|thresh|no)\b|^p\b")
_METRIC = re.compile(r"\b(precision|recall|f1|accuracy|auc|loss|iou|ratio|rate|threshold)\b")
_POSITION = re.compile(
    r"^(b?box\w*|[xy](\d| ?min| ?max| center)?|left|width|start|begin|offset|polygon|geometry)$"
    r"|\b(b?box|geometry)\b|^(start|begin) "
)
_TIME = re.compile(r"\b(time|date)|(time|stamp)\b|\b(ts|t|at|when|start|begin|offset)\b")


def is_meant(path: str, flag_value: str | None) -> bool:
    """Whether a flag names this field, allowing for a typo or a wrong parent path."""
    own = name_key(path.rpartition(".")[2])
    names = [name_key(name.rpartition(".")[2]) for name in (flag_value or "").split(",") if name]
    return own in names or (len(own) > 3 and bool(difflib.get_close_matches(own, names, 1, 0.85)))


def score_rank(path: str, flag_value: str | None = None) -> float:
    """1 for a name such as `confidence`, 0.5 for `mean_confidence` or `p_value`, and else 0."""
    if is_meant(path, flag_value):
        return NAMED_BY_USER
    words = _words(path.rpartition(".")[2])
    return (0.5 if _WEAK_SCORE.search(words) else 1) if LIKE_PROBABILITY.search(words) else 0


def label_rank(name: str) -> float:
    """Above 0 for a name that suggests a label, and below 0 for one that speaks against it."""
    words = _words(name)
    if _NO_LABEL.search(words) or LIKE_PROBABILITY.search(words):
        return -1
    rank = next((rank for rank, pattern in _LABEL_RANKS.items() if pattern.search(words)), 0)
    return rank - 1.25 * bool(_IDENTIFIER.search(words))  # `class_name` beats `class_id`.


def is_position(name: str) -> bool:
    """Whether the name is that of a box, a coordinate or an offset."""
    return bool(_POSITION.search(_words(name))) and not score_rank(name)


def is_measurement(name: str) -> bool:
    """Whether the name is that of a number which is no probability, even between 0 and 1."""
    return is_position(name) or bool(_METRIC.search(_words(name)))


def is_time(name: str) -> bool:
    return bool(_TIME.search(_words(name)))


def _words(name: str) -> str:
    """`top score` for `topScore` and `top_score`."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()
