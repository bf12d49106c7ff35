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
_ROW_WARNINGS = {
    "_mixed": f"the values{{}} are {MIXED_VALUES}",
    "_impossible": "no shares of the classes can explain the counts{}, so `adjusted` is null. More "
    "than the shares has changed since `calibrate`; check a random few items with --sample or "
    "--truth, and read `corrected`",
}
"""The warning for each hidden column of `Results` that flags rows."""


class Estimator:
    """Estimates the panes of a job, or of one worker's share of it.

    `with_sketch` adds each pane's sketch to its row, as a store needs it.
    """

    def __init__(self, settings: JobSettings, *, with_sketch: bool = False) -> None:
        self._settings, self._with_sketch = settings, with_sketch
        self._monitor = CalibrationMonitor()
        self._found: dict[str, str] = {}
        self._warned: set[str] = set()

    def results(self, panes: Panes) -> Iterator[Results]:
        if not self._warned >= {"truth", "sample"}:
            self._monitor.add(panes, self._settings.windows)
        for results in Results.of(panes, self._settings, with_sketch=self._with_sketch):
            self._found = row_warnings(results) | self._found
            yield results

    def warn(self) -> None:
        """Say what the results so far call for. Each kind of warning is said once."""
        found: dict[str, str | None] = dict(self._found)
        if self._settings.summary.get("truth"):
            found |= {"sample": self._monitor.sample_warning(), "truth": self._monitor.warning()}
        for kind, warning in found.items():
            if warning and kind not in self._warned:
                self._warned.add(kind)
                say(warning)

    def report(self) -> dict[str, Any]:
        """What this estimator has seen, as JSON data for `add_reports` in another process."""
        return {"found": self._found, "truth": self._monitor.sketch.to_bytes().hex()}

    def add_reports(self, reports: Iterable[dict[str, Any]]) -> None:
        for report in reports:
            self._found = report["found"] | self._found
            self._monitor.sketch.merge(TruthSketch.from_bytes(bytes.fromhex(report["truth"])))


def row_warnings(results: Results) -> dict[str, str]:
    """By its kind, a warning that names the first row in which some figures had to be null."""
    found, table = {}, results.table
    for kind, warning in _ROW_WARNINGS.items():
        if kind in table.column_names and any(chunk.true_count for chunk in table[kind].chunks):
            first = table.select(PLACE).filter(table[kind])
            key, start = first["key"][0].as_py(), first["window_start"][0].value
            where = "" if start is None else f" in the window from {iso(start)}"
            whose = "" if key is None else f" of key {key!r}"
            found[kind] = "warning: " + warning.format(whose + where)
    return found
