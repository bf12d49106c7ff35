"""How event time is cut into windows, and when a window stops taking records."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

MIN_TIMESTAMP, MAX_TIMESTAMP = -(2**62), 2**62
"""Before and after every event time, in microseconds. Stored state holds both, so they are fixed.

They leave room in an int64 to add a window's length. Beam's constants of the same names are
`Timestamp` objects with other values.
"""
MAX_OVERLAP = 10_000
"""The most sliding windows that one record may fall in."""
_MAX_SECONDS = 1e11


@dataclass(frozen=True, kw_only=True)
class Pooling:
    """How the sightings of one thing become one item, which is dated at the last of them.

    A thing is what a tracker follows, such as one car through many frames. Its sightings are the
    items of one key that share an id in `Events.entities`.

    Args:
        entity_gap: In seconds. A longer silence ends the thing, and the same id after that is a
            new one. Without windows nothing ends it.
        pool: "mean" gives each value its mean probability over all the sightings. "max" gives it
            its greatest, rescaled if those add up to over 1.
        min_sightings: A thing that is seen fewer times is filtered.

    >>> Windows(size=60, pooling=Pooling(entity_gap=5, min_sightings=10)).wait_us
    5000000
    """

    entity_gap: float = 60.0
    pool: Literal["mean", "max"] = "mean"
    min_sightings: int = 1

    def __post_init__(self) -> None:
        _check_length("the entity gap", self.entity_gap)
        if self.pool not in ("mean", "max"):
            raise ValueError(f"pool must be 'mean' or 'max', found {self.pool!r}")
        if not self.min_sightings >= 1:
            raise ValueError(f"min_sightings must be at least 1, found {self.min_sightings}")


@dataclass(frozen=True, kw_only=True)
class Windows:
    """How event time is cut into windows: fixed, sliding, sessions or, by default, one window.

    Windows are half-open and aligned to the epoch. Lengths are in seconds, to the millisecond.

    Args:
        size: The length of fixed or sliding windows.
        slide: The distance between the starts of sliding windows; at most `size`.
        gap: The silence that ends a key's session. Give this or `size`.
        lateness: How long after its end a window takes corrections. Unbounded input only.
        early: The processing time between a window's running results. Unbounded input only.
        pooling: Count things, not their sightings. A window then closes one entity gap later. It
            also waits for `lateness` and has no late panes, because a late sighting may move a
            thing to another window.

    >>> windows = Windows(size=60, lateness=10)
    >>> windows.deadlines(np.array([5_000_000, 65_000_000])).tolist()
    [70000000, 130000000]
    """

    size: float | None = None
    slide: float | None = None
    gap: float | None = None
    lateness: float = 0
    early: float | None = None
    pooling: Pooling | None = None

    def __post_init__(self) -> None:
        for name in ("size", "slide", "gap", "early", "lateness"):
            length = getattr(self, name)
            if length is not None and not (name == "lateness" and length == 0):
                _check_length(name, length)
        if self.gap and self.size:
            raise ValueError("windows have either a size or a session gap, not both")
        if self.slide:
            if not self.size:
                raise ValueError("a slide needs a window size")
            if self.slide > self.size:
                raise ValueError(
                    f"a slide of {self.slide:g} s would skip records between windows of "
                    f"{self.size:g} s; use a slide of at most the window's size"
                )
            if (overlap := math.ceil(self.size / self.slide)) > MAX_OVERLAP:
                raise ValueError(
                    f"each record would fall in {overlap:,} windows and the limit is "
                    f"{MAX_OVERLAP:,}; use a slide of at least {self.size / MAX_OVERLAP:g} s"
                )

    @property
    def timed(self) -> bool:
        """Whether records need an event time."""
        return bool(self.size or self.gap)

    @property
    def size_us(self) -> int:
        return micros(self.size or 0)

    @property
    def slide_us(self) -> int:
        """The distance between window starts, which for fixed windows is their size."""
        return micros(self.slide or self.size or 0)

    @property
    def disjoint_period_us(self) -> int:
        """From a window's start to that of the next that does not overlap it; 0 without a size."""
        return -(-self.size_us // self.slide_us) * self.slide_us if self.size else 0

    @property
    def gap_us(self) -> int:
        return micros(self.gap or 0)

    @property
    def lateness_us(self) -> int:
        return micros(self.lateness)

    @property
    def entity_gap_us(self) -> int:
        return micros(self.pooling.entity_gap) if self.pooling else 0

    @property
    def wait_us(self) -> int:
        """How far the watermark must pass a window's end for its on-time pane to be emitted."""
        return self.entity_gap_us + self.lateness_us if self.pooling else 0

    def deadlines(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        """The watermark at which a record of each time becomes too late, both in microseconds.

        That is when the first of its windows closes, so that a record counts in all of its windows
        or in none. A sighting is too late once a thing that it might continue has been counted.
        """
        if self.pooling:
            return self.counted_at(times - self.entity_gap_us)
        return self.first_ends(times) + self.lateness_us

    def counted_at(self, last_seen: NDArray[np.int64]) -> NDArray[np.int64]:
        """The watermark from which a thing that was last seen at each time is final.

        A thing waits for `wait_us`, which is one entity gap plus the lateness. It waits one more
        entity gap for sightings that come out of order, unless its first window closes before that.
        A session may close at any time, so there this extra wait is only a microsecond.
        """
        extra_wait = 1 if self.gap else self.entity_gap_us
        return np.minimum(last_seen + extra_wait, self.first_ends(last_seen)) + self.wait_us

    def first_ends(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        """The end of the first window that contains each time."""
        if self.gap:
            return times + self.gap_us
        return ((times - self.size_us) // self.slide_us + 1) * self.slide_us + self.size_us


def micros(seconds: float) -> int:
    """Seconds as microseconds, rounded to the millisecond."""
    return round(seconds * 1000) * 1000


def _check_length(name: str, seconds: float) -> None:
    if seconds >= _MAX_SECONDS:
        raise ValueError(f"{name} must be under 3,000 years, found {seconds:g} s")
    if not seconds >= 0.001 or abs(seconds * 1000 - round(seconds * 1000)) > 1e-3:
        raise ValueError(
            f"{name} must be a positive whole number of milliseconds, found {seconds} s"
        )
