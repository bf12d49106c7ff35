"""The default settings, and the limits that keep a mistyped setting from filling memory."""

from collections.abc import Sequence
from numbers import Integral

EPSILON = 0.03
DELTA = 0.05
RANK_ERROR = 0.005
TOP = 10
QUANTILES = (0.25, 0.75, 0.9)

EXACT_VALUES = 4096
"""Up to this many different values in a summary, every result is exact."""

_MAX_COUNTERS = 25_000_000
_MIN_RANK_ERROR = 1e-5
MAX_TOP = 100_000
_MAX_QUANTILES = 10_000


def check_accuracy(epsilon: float, delta: float, seed: int) -> None:
    for name, share in (("epsilon", epsilon), ("delta", delta)):
        if not 0 < share < 1:
            raise ValueError(f"expected {name} between 0 and 1, found {share}")
    if not isinstance(seed, Integral) or not 0 <= seed < 2**64:
        raise ValueError(f"expected a seed from 0 to 2^64 - 1, found {seed}")


def check_counters(counters: float, epsilon: float, delta: float) -> None:
    """Refuse an `epsilon` and `delta` whose sketch would need too many `counters`."""
    if counters > _MAX_COUNTERS:
        raise ValueError(
            f"epsilon {epsilon:g} with delta {delta:g} needs more than {_MAX_COUNTERS:,} counters "
            "for each key and window; raise either"
        )


def check_rank_error(rank_error: float) -> None:
    if not _MIN_RANK_ERROR <= rank_error < 1:
        raise ValueError(f"expected a rank error from {_MIN_RANK_ERROR:g} to 1, found {rank_error}")


def check_quantiles(quantiles: Sequence[float]) -> None:
    if len(quantiles) > _MAX_QUANTILES:
        raise ValueError(f"expected at most {_MAX_QUANTILES} quantiles, found {len(quantiles)}")
    for quantile in quantiles:
        if not 0 <= quantile <= 1:
            raise ValueError(f"expected a quantile from 0 to 1, found {quantile}")


def counters_for(top: int) -> int:
    """How many Misra-Gries counters serve a list of `top` values. Part of the byte format."""
    return max(1000, 10 * top)


def check_top(top: int) -> None:
    if not isinstance(top, Integral) or not 1 <= top <= MAX_TOP:
        raise ValueError(f"expected a top of 1 to {MAX_TOP:,} values, found {top}")
