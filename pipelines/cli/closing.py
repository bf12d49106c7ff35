"""A command's last lines: the tally, what it warns of, and a command that would do better."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..errors import ProbstreamError
from ..results.tally import Tally
from ..text import printable, redact, say, write_whole

if TYPE_CHECKING:
    from ..job import Job
    from ..reading.options import ReadOptions


def report(tally: Tally, job: Job, command_with: Callable[[dict[str, Any]], str]) -> None:
    """Raises if a finite job could use none of its records."""
    if not job.live:
        tally.check()
    say_tally(tally, job.read)
    if tally.rejected + tally.late > len(tally.examples) and job.rejects is None:
        say("  ...; --rejects FILE.jsonl saves them all")
    if job.live or tally.rejected <= tally.used:
        return
    remedy = command_with(changes) if (changes := advice(job)) else None
    if tally.all_rejected:
        error = ProbstreamError("every record was rejected, so there is no result")
        error.remedy = remedy
        raise error
    if remedy:
        say("warning: most records were rejected")
        say_remedy(remedy)


def advice(job: Job) -> dict[str, Any] | None:
    """Changes to the input flags that suit the job's files."""
    from ..reading.finite.planning import offer

    files = [name for name in job.inputs if not name.startswith("kafka://")]
    return offer(files, job.read, job.settings.windows.timed)


def say_tally(tally: Tally, read: ReadOptions) -> None:
    for warning in tally.warnings(read):
        say(warning)
    say(str(tally))
    for example in tally.examples:
        say(f"  {example.place}: {example.reason}")


def say_remedy(command: str) -> None:
    """With no prefix, so that the line can be copied or cut out by a script."""
    if sys.stderr is not None:
        line = f"try: {printable(redact(command))}\n"
        write_whole(sys.stderr, line, sys.stderr.encoding or "utf-8")
