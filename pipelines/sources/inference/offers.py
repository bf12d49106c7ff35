"""Suggested input flags. Each is tried on the user's own records before it is shown."""

from __future__ import annotations

import contextlib
import shlex
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from ...errors import ProbstreamError
from ...job.read_options import ReadOptions, as_flags
from ...text import counted
from ..items.read_result import ReadResult
from .candidates import Changes, candidate_flags

_MAX_TRIALS = 8


@dataclass(frozen=True)
class Advice:
    """The readings that fit an input: the changes to the flags, and what each would count."""

    readings: list[tuple[Changes, str]] = field(default_factory=list)

    @property
    def changes(self) -> Changes | None:
        """The changes to offer as a command. None unless exactly one reading fits."""
        return self.readings[0][0] if len(self.readings) == 1 else None

    @property
    def choices(self) -> list[str]:
        """Lines that list the readings, if several fit."""
        lines = [f"  {shlex.join(as_flags(changes))} {count}" for changes, count in self.readings]
        heading = "several readings fit the first records; give the flags that you mean:"
        return [heading, *lines] if len(lines) > 1 else []

    @property
    def warnings(self) -> list[str]:
        """The advice for a job that goes on, and so cannot end with a command."""
        if flags := shlex.join(as_flags(self.changes or {})):
            return [f"warning: by the look of the records, the flags may be {flags}"]
        return [f"warning: {line}" for line in self.choices]


def try_readings(
    options: ReadOptions,
    base: ReadOptions,
    records: list[Any],
    need_time: bool,
    trial: Callable[[ReadOptions], ReadResult],
) -> Advice:
    """Keep the candidate readings under which `trial` uses most records.

    `options` are the user's, and `records` is a sample as it looks under `base`. Readings that
    give the same counts, such as by a class's name and by its number, count as one.
    """
    readings = {}
    for changes in islice(candidate_flags(records, base, need_time), _MAX_TRIALS):
        with contextlib.suppress(ProbstreamError):
            batch = trial(tried := replace(base, **changes))
            if batch.counts.used > batch.counts.rejected:
                counts: Counter[Any] = Counter()
                for item in batch.events.items.to_dicts():
                    counts.update(item)
                top = ", ".join(f"{str(v)[:30]}: {n:,.6g}" for v, n in counts.most_common(3))
                sample = counted(batch.counts.used, "record")
                text = f"would count {counts.total():,.6g} in {sample} ({top})"
                outcome = tuple(sorted(f"{count:.6g}" for count in counts.values()))
                readings.setdefault(outcome, (options.changes_to(tried), text))
    # No other flags are needed if the user's own are among the best.
    return Advice([*readings.values()] * all(changes for changes, _ in readings.values()))
