"""The one way into a job: from the readers' batches to events, rejects, counts and notes."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from typing import Any

from ...sketches import Items
from ...sketches.aggregates.chances import CountPredicate
from ...sketches.items.canonical import ids_for_text
from ...windowing.events import Events
from ...windowing.pane import Panes
from ...windowing.things import EndedThings
from ..job.job import Job
from ..labelling.sampler import Sampler, SampleRow
from ..results.record_counts import RecordCounts, Reject
from ..sources.items.read_result import ReadResult
from ..text import nearest, say

_REMIND_SECONDS = 60.0
_KNOWN_VALUES = 2000
"""How many values are remembered, among which to find the nearest to one that is never listed."""


class Intake:
    """Accounts for every record of a job, or of one worker's share of it.

    Notes on the input go to `say`, and warnings to `warn`. `counts` are those to go on from, as
    after a checkpoint.
    """

    def __init__(
        self,
        job: Job,
        *,
        counts: RecordCounts | None = None,
        say: Callable[[str], None] = say,
        warn: Callable[[str], None] = say,
    ) -> None:
        self.counts = counts or RecordCounts()
        self._job, self._say, self._warn = job, say, warn
        self._notes: dict[str, str] = {}
        self._warned: set[str] = set()
        self._remind_at = 0.0
        tracked = (CountPredicate.parse(chance).subject for chance in (*job.chance, *job.alert))
        self._unlisted = set(filter(None, tracked))
        """The values that a chance tracks, and that no record has listed yet."""
        self._known: set[str] = set()
        self.sampler = Sampler(job) if job.sample else None

    def admit(
        self,
        batch: ReadResult,
        save_rejects: Callable[[Sequence[Reject]], None] | None = None,
        save_sample: Callable[[Sequence[SampleRow]], None] | None = None,
    ) -> Events:
        """The batch's events. Under `--strict` a reject is saved, and then raised as an error.

        Sampled items go to `save_sample`, or else wait in `sampler` for the end of the job.
        """
        self.counts.add(batch.counts)
        self.note(batch.notes)
        if self._unlisted and batch.counts.used:
            self._look_for_tracked_values(batch.events.items)
        if self.sampler and not self._job.entity and (rows := self.sampler.draw(batch)):
            (save_sample or self.sampler.keep)(rows)
        if batch.rejects:
            if save_rejects:
                save_rejects(batch.rejects)
            if self._job.strict:
                raise batch.rejects[0].as_error()
            if self._job.live:
                self._remind(batch.rejects[0])
        return batch.events

    def count_things(
        self,
        outputs: Iterable[EndedThings | Panes],
        save_sample: Callable[[Sequence[SampleRow]], None] | None = None,
    ) -> Iterator[Panes]:
        """Yield the panes among a pipeline's outputs, and count the records that it filtered.

        A sighting counts as used until its thing has ended under `--min-sightings`. Things are
        sampled here, as other items are in `admit`.
        """
        for output in outputs:
            if isinstance(output, EndedThings):
                self.counts.add(RecordCounts(used=-output.filtered, filtered=output.filtered))
                if self.sampler and (rows := self.sampler.draw_things(output.events)):
                    (save_sample or self.sampler.keep)(rows)
            else:
                yield output

    def note(self, notes: Iterable[str]) -> None:
        """Say each note once."""
        for note in notes:
            # On live input each new file brings the same notes, under its own name.
            gist = (self._job.live and note.partition(": ")[2]) or note
            if gist not in self._notes:
                self._notes[gist] = note
                self._say(note)

    def warn_so_far(self) -> None:
        """Say the warnings that the records so far call for, each kind once, while a job runs."""
        self.warn_of_unlisted_values(so_far=True)
        for kind, warning in self.counts.warnings(self._job).items():
            if kind not in self._warned:
                self._warned.add(kind)
                self._warn(warning)

    def warn_of_unlisted_values(self, *, so_far: bool = False) -> None:
        """Warn once of each tracked value that no record lists, which may well be misspelt."""
        if not self.counts.used or not self._known:
            return
        for value in sorted(self._unlisted):
            close = nearest(value, self._known)
            self._warn(
                f"warning: no record {'so far ' * so_far}lists the value {value!r}, so "
                f"count({value}) is 0; "
                + (f"the nearest is {close!r}" if close else "--per-value shows those that are")
            )
        self._unlisted.clear()

    def report(self) -> dict[str, Any]:
        """What this intake has seen, as JSON data for `add_reports` in another process."""
        return {
            "counts": asdict(self.counts),
            "notes": list(self._notes.values()),
            "unlisted": list(self._unlisted),
            "known": list(self._known),
            "sample": self.sampler.kept if self.sampler else [],
        }

    def add_reports(self, reports: Iterable[dict[str, Any]]) -> None:
        for report in reports:
            self.counts.add(RecordCounts.from_dict(report["counts"]))
            self.note(report["notes"])
            self._unlisted.intersection_update(report["unlisted"])
            if len(self._known) < _KNOWN_VALUES:
                self._known.update(report["known"])
            if self.sampler:
                self.sampler.keep(map(SampleRow.from_json, report["sample"]))

    def _look_for_tracked_values(self, items: Items) -> None:
        for chunk in items.chunks():
            values = chunk.values
            self._unlisted -= {
                one for one in self._unlisted if values.among(ids_for_text(one)).any()
            }
            if len(self._known) < _KNOWN_VALUES:
                different = values.take(slice(50 * _KNOWN_VALUES)).decode().unique()[0]
                self._known.update(map(str, different.to_list()[:_KNOWN_VALUES]))

    def _remind(self, example: Reject) -> None:
        """Say once a minute how many records were refused, since a live job may never end."""
        if time.monotonic() >= self._remind_at:
            self._remind_at = time.monotonic() + _REMIND_SECONDS
            so_far = f"{self.counts.rejected:,} rejected and {self.counts.late:,} late so far"
            self._warn(f"{so_far}, such as {example.place}: {example.reason}")
