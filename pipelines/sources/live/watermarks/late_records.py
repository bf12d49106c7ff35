"""Refusing live records for their event time: the late ones, and those dated in the future.

This is the only place where a record is found late. A refused record moves from its batch's
events to its rejects, with a reason that names the flag which would admit it.
"""

from __future__ import annotations

from ....times import format_duration
from ...items.read_result import ReadResult
from ..source_reader import event_times
from .partition import PartitionState
from .strategy import WatermarkStrategy

_OUT_OF_ORDER = "{}; a longer --delay or --lateness would admit it"
_NEW_PARTITION = (
    "{} before its file or partition appeared; a longer --delay or --lateness would admit it"
)
_AFTER_IDLENESS = "{} while its input was quiet; a longer --idle would admit it"


def refuse_future_records(batch: ReadResult, strategy: WatermarkStrategy) -> ReadResult:
    """Reject the records that are dated more than `max_ahead` after the wall clock."""
    if not (is_future := event_times(batch) > strategy.latest_allowed()).any():
        return batch
    limit = format_duration(strategy.max_ahead)
    return batch.refuse(is_future, f"dated more than {limit} in the future (--max-ahead)")


def refuse_late_records(
    batch: ReadResult, partition: PartitionState, watermark: int, strategy: WatermarkStrategy
) -> ReadResult:
    """Advance the partition's event time through the batch, and refuse the late records.

    A record is late if a watermark has reached its deadline: the end of its first window, plus
    the allowed lateness. The partition's own watermark is taken record by record. The reader's
    `watermark` is ahead of that only if the partition is new or was idle.
    """
    times = event_times(batch)
    deadlines = strategy.windows.deadlines(times)
    own = partition.generator.advance(times, strategy.max_step_us) - strategy.delay_us
    closed = "its window had closed"
    if strategy.windows.pooling:
        closed = "the things last seen an --entity-gap before it had been counted"
    for reason, reached in (
        (_OUT_OF_ORDER, own),
        (_NEW_PARTITION, partition.watermark_at_start),
        (_AFTER_IDLENESS, watermark),
    ):
        if (is_late := deadlines <= reached).any():
            batch = batch.refuse(is_late, reason.format(closed), late=True)
            deadlines = deadlines[~is_late]
    return batch
