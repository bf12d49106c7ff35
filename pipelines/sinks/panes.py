"""The sink of a job that writes its panes as they fire."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...windowing.keys import factorize_keys
from ...windowing.pane import Panes
from ..results.estimator import Estimator
from ..results.rows import Results
from ..results.sink import Sink


class PaneWriter(Sink[Panes]):
    """Sorts each batch of panes by window and key, estimates it, and writes the results."""

    def __init__(self, estimator: Estimator, sink: Sink[Results]) -> None:
        self._estimator, self._sink = estimator, sink

    def write(self, batch: Sequence[Panes], /) -> None:
        if not batch:
            return
        panes = Panes.concat(batch)
        _, key_ranks = factorize_keys(panes.partials.keys)
        # The sort is stable, so the panes of one window keep their order.
        panes = panes.take(np.lexsort((key_ranks, panes.partials.ends)))
        for results in self._estimator.results(panes):
            self._sink.write([results])
        self._estimator.warn()

    def close(self) -> None:
        self._sink.close()

    def abort(self) -> None:
        self._sink.abort()
