"""Panes on their way to the outputs of a live job."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ...windowing.pane import Pane
from ..addresses.targets import wants_sketches
from ..results.output import Output
from ..results.rows import Result, mixed_warning
from ..results.settings import JobSettings
from ..text import say
from .opening import open_outputs


class PaneWriter(Output[Pane]):
    def __init__(
        self,
        targets: Sequence[str],
        settings: JobSettings,
        format: str | None = None,
        kafka_config: Mapping[str, Any] | None = None,
    ) -> None:
        self._with_sketch = wants_sketches(targets)
        self._warned = False
        self._outputs = open_outputs(targets, settings, True, format, kafka_config=kafka_config)

    def write(self, batch: Sequence[Pane], /) -> None:
        # The sort is stable, so the panes of one window keep their order.
        panes = sorted(batch, key=lambda pane: (pane.end, pane.key is not None, pane.key))
        if not self._warned and (warning := next(filter(None, map(mixed_warning, panes)), None)):
            self._warned = True
            say(warning)
        self._outputs.write([Result.of(pane, with_sketch=self._with_sketch) for pane in panes])

    def close(self) -> None:
        self._outputs.close()

    def abort(self) -> None:
        self._outputs.abort()
