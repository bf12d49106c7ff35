"""A pane as the outputs take it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...windowing.pane import Pane, Timing
from ..times import iso


@dataclass(frozen=True)
class Result:
    """`figures` is `Summary.estimate()`. `sketch` is the summary's bytes, if a store wants them."""

    key: str | None
    start: int | None
    end: int | None
    pane: Timing
    figures: dict[str, Any]
    sketch: bytes | None = None

    @classmethod
    def of(cls, pane: Pane, *, with_sketch: bool = False) -> Result:
        sketch = pane.summary.to_bytes() if with_sketch else None
        return cls(pane.key, pane.start, pane.end, pane.timing, pane.summary.estimate(), sketch)

    def row(self) -> dict[str, Any]:
        """The documented result fields, ready for JSON."""
        return {
            "key": self.key,
            "window_start": None if self.start is None else iso(self.start),
            "window_end": None if self.end is None else iso(self.end),
            "pane": self.pane,
            **self.figures,
        }


def mixed_warning(pane: Pane) -> str | None:
    """What to tell the user, once a run, if labels have cost a window of numbers its figures."""
    if not (pane.summary.has_text and pane.summary.has_numbers):
        return None
    where = "" if pane.start is None else f" in the window from {iso(pane.start)}"
    whose = "" if pane.key is None else f" of key {pane.key!r}"
    return (
        f"warning: the values{whose}{where} are both numbers and text, so sum, avg and quantiles "
        "are null; mend the text, or pass --labels if all values are labels"
    )
