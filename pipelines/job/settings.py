"""What a job computes. A store records this, and takes rows only from jobs that agree."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from ...windowing.alerts import Alerts
from ...windowing.windows import Windows
from ..calibration.adjustment import Adjustment, adjustment_for
from ..errors import UsageError


@dataclass(frozen=True)
class JobSettings:
    """The options that decide a job's results, as the runners and the sinks need them.

    `summary` holds the keyword arguments of `Summary`, as `Summary.settings` gives them. `labels`
    is here because the label "1" and the number 1 are different values.
    """

    windows: Windows = field(default_factory=Windows)
    summary: dict[str, Any] = field(default_factory=dict)
    labels: bool = False
    alerts: Alerts = field(default_factory=Alerts)
    per_value: Literal["all", "top"] | None = None
    """Which values get a row of their own, in place of a row for the window."""
    retain: float | None = None
    """Stores drop the windows that end this many seconds before their newest."""
    calibration: str | None = None
    """The text of the calibration that was applied. Results under different ones do not merge."""
    adjust: str | None = None
    """The text of the calibration by whose reference entries get `adjusted`. No store keeps it."""
    key: tuple[str, ...] = ()
    """The names of the key's columns, by which a store's keys can be grouped and filtered."""
    pooling: str = ""
    """The flags that pool records into things or frames. Jobs that differ in them do not merge."""
    slim: bool = False
    """Whether a new store leaves its JSON columns null."""
    with_nested: bool = True
    """Whether any output takes `top`, `quantiles` and `chances`. Slim stores alone take none."""

    def adjustment(self) -> Adjustment | None:
        """What `adjust` asks for, if it is set. Raises `UsageError` if it does not fit the job."""
        if self.adjust is None:
            return None
        if "top" not in self.summary["aggregates"]:
            raise UsageError("--adjust needs each value's count; add top to the job's --aggregates")
        return adjustment_for(self.adjust, self.calibration)
