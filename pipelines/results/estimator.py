"""The one way out of a job: from panes to rows of results, and the warnings that they call for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from ...sketches import TruthSketch
from ...windowing.pane import Panes
from ..job.settings import JobSettings
from ..text import say
from ..times import iso
from .calibration_monitor import CalibrationMonitor
from .rows import PLACE, Results

MIXED_VALUES = (
    "both numbers and text, so sum, avg and quantiles are null; "
    "correct the text, or pass --labels if all values are labels"
)


class Estimator:
    """Estimates the panes of a job, or of one worker's share of it.

    `with_sketch` adds each pane's sketch to its row, as a store needs it.
    """

    def __init__(self, settings: JobSettings, *, with_sketch: bool = False) -> None:
        self._settings, self._with_sketch = settings, with_sketch
        self._monitor = CalibrationMonitor()
        self._mixed_warning: str | None = None
        self._warned: set[str] = set()

    def results(self, panes: Panes) -> Iterator[Results]:
        if "truth" not in self._warned:
            self._monitor.add(panes, self._settings.windows)
        for results in Results.of(panes, self._settings, with_sketch=self._with_sketch):
            self._mixed_warning = self._mixed_warning or _mixed_warning(results)
            yield results

    def warn(self) -> None:
        """Say what the results so far call for. Each kind of warning is said once."""
        miscalibrated = self._settings.summary.get("truth") and self._monitor.warning()
        for kind, warning in {"mixed": self._mixed_warning, "truth": miscalibrated}.items():
            if warning and kind not in self._warned:
                self._warned.add(kind)
                say(warning)

    def report(self) -> dict[str, Any]:
        """What this estimator has seen, as JSON data for `add_reports` in another process."""
        return {"mixed": self._mixed_warning, "truth": self._monitor.sketch.to_bytes().hex()}

    def add_reports(self, reports: Iterable[dict[str, Any]]) -> None:
        for report in reports:
            self._mixed_warning = self._mixed_warning or report["mixed"]
            self._monitor.sketch.merge(TruthSketch.from_bytes(bytes.fromhex(report["truth"])))


def _mixed_warning(results: Results) -> str | None:
    """Names the first window in which a label has spoilt the figures of numbers."""
    mixed = results.table["_mixed"]
    if not any(chunk.true_count for chunk in mixed.chunks):
        return None
    first = results.table.select(PLACE).filter(mixed)
    key, start = first["key"][0].as_py(), first["window_start"][0].value
    where = "" if start is None else f" in the window from {iso(start)}"
    whose = "" if key is None else f" of key {key!r}"
    return f"warning: the values{whose}{where} are {MIXED_VALUES}"
