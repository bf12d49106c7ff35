"""Nothing is offered to the user that has not been tried on their own records."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

from ...errors import ProbstreamError
from ...results.tally import Tally
from ..options import ReadOptions, as_flags
from .proposals import Changes, proposals

_TRIALS = 6


def best_changes(
    options: ReadOptions,
    base: ReadOptions,
    records: list[Any],
    need_time: bool,
    trial: Callable[[ReadOptions], Tally],
) -> Changes | None:
    """Changes under which most records are used. `records` are as they look under `base`."""
    passable = None
    for proposal in islice(proposals(records, base, need_time), _TRIALS):
        with contextlib.suppress(ProbstreamError):
            tally = trial(tried := replace(base, **proposal))
            if tally.used > 4 * tally.rejected:
                return options.changes_to(tried) or None
            if tally.used > tally.rejected:
                passable = passable or options.changes_to(tried)
    return passable or None


def as_note(changes: Changes | None) -> list[str]:
    """For a job that goes on, and so cannot end with a command."""
    flags = shlex.join(as_flags(changes or {}))
    return [f"warning: by the look of the records, the flags may be {flags}"] if flags else []
