"""The result of reading some input: events, and an account of every record behind them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ....sketches import Items
from ....sketches.kernels.arrays import Ints, Mask
from ....windowing.events import Events, concat_events
from ...results.record_counts import MAX_EXAMPLES, RecordCounts, Reject
from ..records.origins import Origins


class Lineage(NamedTuple):
    """Which records each event came from, so that they can still be rejected after reading.

    Each used record and each event has a group number, and a group is kept or rejected whole.
    Under `--item` a group has many records, and under `--independent` many events.
    """

    origins: Origins
    record_groups: Ints
    event_groups: Ints

    def records_per_event(self) -> Ints:
        """How many records are behind each event. A group's all go to its first event."""
        sizes = np.bincount(self.record_groups)[self.event_groups]
        return sizes * (np.diff(self.event_groups, prepend=-1) != 0)


_NO_LINEAGE = Lineage(Origins(), np.zeros(0, np.int64), np.zeros(0, np.int64))


@dataclass
class ReadResult:
    """What one read of an input gave.

    Attributes:
        events: The items, with their times and keys, in input order.
        counts: What became of each record.
        rejects: The records that could not be used.
        size: How many bytes of input were consumed.
        notes: Lines for the user, which another batch of the same input may repeat.
        lineage: The records behind the events, which `refuse` needs.
    """

    events: Events
    counts: RecordCounts = field(default_factory=RecordCounts)
    rejects: list[Reject] = field(default_factory=list)
    size: int = 0
    notes: list[str] = field(default_factory=list)
    lineage: Lineage = field(default=_NO_LINEAGE, repr=False)

    def __post_init__(self) -> None:
        self.counts.examples = self.rejects[:MAX_EXAMPLES]

    def __getstate__(self) -> dict[str, Any]:
        # The lineage holds the raw input, and is not pickled. So `refuse` works only in the
        # process that read the batch.
        return {**vars(self), "lineage": _NO_LINEAGE}

    @classmethod
    def empty(cls, timed: bool) -> ReadResult:
        """A batch of no events, with a column of times if it is `timed`."""
        return cls(Events(Items.concat([]), np.zeros(0, np.int64) if timed else None))

    @classmethod
    def concat(cls, batches: Sequence[ReadResult]) -> ReadResult:
        if len(batches) == 1:
            return batches[0]
        counts = RecordCounts()
        for batch in batches:
            counts.add(batch.counts)
        filled = [batch for batch in batches if len(batch.events)] or batches[:1]
        return cls(
            concat_events([batch.events for batch in filled]),
            counts,
            [reject for batch in batches for reject in batch.rejects],
            sum(batch.size for batch in batches),
            list(dict.fromkeys(note for batch in batches for note in batch.notes)),
            _concat_lineages([batch.lineage for batch in filled]),
        )

    def refuse(self, mask: Mask, reason: str, late: bool = False) -> ReadResult:
        """The batch with the records behind the masked events moved to its rejects."""
        origins, record_groups, event_groups = self.lineage
        groups = event_groups[mask]
        refused = np.isin(record_groups, groups)
        rejects = [
            Reject(reason, origin.place, origin.text, late)
            for origin in origins.take(np.flatnonzero(refused))
        ]
        counts = replace(self.counts, used=self.counts.used - len(rejects))
        counts.add(RecordCounts(late=len(rejects)) if late else RecordCounts(rejected=len(rejects)))
        records, events = np.flatnonzero(~refused), np.flatnonzero(~np.isin(event_groups, groups))
        return replace(
            self,
            events=self.events.take(events),
            counts=counts,
            rejects=self.rejects + rejects,
            lineage=Lineage(origins.take(records), record_groups[records], event_groups[events]),
        )


def _concat_lineages(parts: Sequence[Lineage]) -> Lineage:
    """Join lineages, with each part's group numbers shifted past those of the parts before it."""
    if len(parts) == 1:
        return parts[0]
    # A group may have no event, as for an empty list, or no record, as for a filtered frame.
    highest = (max(p.record_groups.max(initial=0), p.event_groups.max(initial=0)) for p in parts)
    shifts = np.cumsum([0, *(group + 1 for group in highest)])[:-1]
    shifted = list(zip(parts, shifts, strict=True))
    return Lineage(
        Origins.concat(part.origins for part in parts),
        np.concatenate([part.record_groups + shift for part, shift in shifted]),
        np.concatenate([part.event_groups + shift for part, shift in shifted]),
    )
