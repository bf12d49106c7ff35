"""The account of every record: read = used + filtered + rejected + late."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..errors import ProbstreamError
from ..text import counted

COUNTS = ("read", "used", "filtered", "rejected", "late")
_EXAMPLES = 5
ABSENT_WORDS = "values such as None or NA are read as absent; give --labels if they are classes"


@dataclass(frozen=True)
class Reject:
    """A record that counts in no result. `place` says where it came from: `day1.csv:17`."""

    reason: str
    place: str
    record: str
    late: bool = False

    def as_error(self) -> ProbstreamError:
        """The failure that `--strict` makes of it."""
        return ProbstreamError(f"{self.place}: {self.reason} (stopped by --strict)")


@dataclass
class Tally:
    """Each count is kept on its own, so that a lost record shows as a sum that is off.

    `dropped` is the probability, in records that were used, of values such as `None`.
    """

    read: int = 0
    used: int = 0
    filtered: int = 0
    rejected: int = 0
    late: int = 0
    examples: list[Reject] = field(default_factory=list)
    dropped: float = 0.0

    def add(self, other: Tally) -> None:
        self.read += other.read
        self.used += other.used
        self.filtered += other.filtered
        self.rejected += other.rejected
        self.late += other.late
        self.dropped += other.dropped
        self.examples += other.examples[: max(0, _EXAMPLES - len(self.examples))]

    @property
    def all_rejected(self) -> bool:
        """Whether records were wanted and none could be used."""
        return self.rejected > 0 and not self.used

    @property
    def all_filtered(self) -> bool:
        return self.read == self.filtered > 0

    def __str__(self) -> str:
        return (
            f"read {counted(self.read, 'record')}: {self.used:,} used, "
            f"{self.filtered:,} filtered, {self.rejected:,} rejected, {self.late:,} late"
        )
