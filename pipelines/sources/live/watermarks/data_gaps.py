"""The ranges of event time whose records were skipped, or lost before they were read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from .....sketches.kernels.arrays import Ints, Mask
from .....windowing.windows import Windows

_MAX_SPANS = 100


class DataGaps:
    """The latest ranges of event time that lack records, so that their windows stay `early`.

    `spans` are inclusive, sorted and disjoint. The list is replaced and never changed in place,
    so another thread may query it while one adds.
    """

    def __init__(self, windows: Windows, spans: Iterable[Sequence[int]] = ()) -> None:
        self._session_gap = windows.gap_us
        self.spans = [(first, last) for first, last in spans]

    def add(self, first: int, last: int) -> None:
        """Add a range, merging it with those that it overlaps."""
        spans: list[tuple[int, int]] = []
        for span in sorted([*self.spans, (min(first, last), max(first, last))]):
            if spans and span[0] <= spans[-1][1]:
                spans[-1] = spans[-1][0], max(spans[-1][1], span[1])
            else:
                spans.append(span)
        self.spans = spans[-_MAX_SPANS:]

    def overlap(self, starts: Ints, ends: Ints) -> Mask:
        """Mark the windows that a missing record may belong to, or the sessions it would join."""
        # A row for each range, to broadcast against a column for each window.
        firsts, lasts = np.array(self.spans, np.int64).reshape(-1, 2).T[:, :, None]
        return ((starts - self._session_gap <= lasts) & (firsts < ends)).any(axis=0)
