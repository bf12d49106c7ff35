"""What a reader knows about event time in one Kafka partition, file or pipe."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .....windowing.windows import MIN_TIMESTAMP
from .generator import WatermarkGenerator


@dataclass
class PartitionState:
    """A partition's watermark generator, and its standing among the other partitions.

    Attributes:
        watermark_at_start: the reader's watermark when the partition appeared.
        expected_time: stands in for its event time until the generator has accepted one. It is
            the earliest time seen in it, or else the reader's newest when it appeared.
        is_idle: whether the reader's watermark has stopped waiting for it.
        gap_start: its event time before some records were lost, until the next one is read.
    """

    generator: WatermarkGenerator
    watermark_at_start: int
    expected_time: int
    is_idle: bool = False
    gap_start: int | None = None

    @property
    def has_time(self) -> bool:
        """Whether the generator has accepted an event time."""
        return self.generator.newest != MIN_TIMESTAMP

    @property
    def event_time(self) -> int:
        return self.generator.newest if self.has_time else self.expected_time

    def state(self) -> dict[str, Any]:
        """The partition as JSON data. Stored positions pin these keys."""
        return {
            "clock": self.generator.state(),
            "joined": self.watermark_at_start,
            "aside": self.is_idle,
            "gap": self.gap_start,
            "expected": self.expected_time,
        }

    @classmethod
    def resume(cls, state: dict[str, Any]) -> PartitionState:
        """Earlier versions of a position lack some of the keys."""
        return cls(
            WatermarkGenerator.resume(state["clock"]),
            state.get("joined", MIN_TIMESTAMP),
            state.get("expected", MIN_TIMESTAMP),
            state.get("aside", False),
            state.get("gap"),
        )
