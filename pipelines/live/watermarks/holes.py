"""The stretches of event time whose records were passed over, or lost before they were read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ....sketches.kernels.arrays import Ints, Mask
from ....windowing.windows import Windows

_MOST = 100


class Holes:
    """`spans` are inclusive, in order and apart. Another thread may ask while one adds."""

    def __init__(self, windows: Windows, spans: Iterable[Sequence[int]] = ()) -> None:
        self._gap = windows.gap_us
        self.spans = [(first, last) for first, last in spans]

    def add(self, first: int, last: int) -> None:
        spans: list[tuple[int, int]] = []
        for span in sorted([*self.spans, (min(first, last), max(first, last))]):
            if spans and span[0] <= spans[-1][1]:
                spans[-1] = spans[-1][0], max(spans[-1][1], span[1])
            else:
                spans.append(span)
        self.spans = spans[-_MOST:]

    def touch(self, starts: Ints, ends: Ints) -> Mask:
        """The windows that a missing record may belong to, or the sessions that it would join."""
        firsts, lasts = np.array(self.spans, np.int64).reshape(-1, 2).T[:, :, None]
        return ((starts - self._gap <= lasts) & (firsts < ends)).any(axis=0)
