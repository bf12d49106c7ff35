"""Panes on their way to the outputs, from a job that writes as it goes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...windowing.keys import ranked
from ...windowing.pane import Panes
from ..addresses.targets import wants_sketches
from ..results.output import Output
from ..results.rows import Results
from ..results.settings import JobSettings
from ..results.witness import Witness
from ..text import say
from .opening import open_outputs


class PaneWriter(Output[Panes]):
    def __init__(
        self,
        targets: Sequence[str],
        settings: JobSettings,
        format: str | None = None,
        kafka_config: Mapping[str, Any] | None = None,
        *,
        alerts: str | None = None,
        live: bool = True,
    ) -> None:
        self._settings, self._with_sketch = settings, wants_sketches(targets)
        self._warned = False
        self._witness = Witness() if settings.summary.get("truth") else None
        self._outputs = open_outputs(
            targets, settings, live, format, alerts=alerts, kafka_config=kafka_config
        )

    def write(self, batch: Sequence[Panes], /) -> None:
        if not batch:
            return
        panes = Panes.concat(batch)
        # The sort is stable, so the panes of one window keep their order.
        panes = panes.take(np.lexsort((ranked(panes.spans.keys)[1], panes.spans.ends)))
        for results in Results.of(panes, self._settings, with_sketch=self._with_sketch):
            if not self._warned and (warning := results.mixed_warning()):
                self._warned = True
                say(warning)
            self._outputs.write([results])
        if self._witness:
            self._witness.add(panes, self._settings.windows)
            if warning := self._witness.warning():
                self._witness = None
                say(warning)

    def close(self) -> None:
        self._outputs.close()

    def abort(self) -> None:
        self._outputs.abort()
