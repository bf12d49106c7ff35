"""One call of `probstream run`, checked and ready for an engine."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .errors import UsageError

if TYPE_CHECKING:  # `--help` reads this module, and must not wait for Arrow.
    from .reading.options import ReadOptions
    from .results.settings import JobSettings

DELAY = 5.0
MAX_AHEAD = 3600.0
CHECKPOINT_EVERY = 10.0


@dataclass(frozen=True)
class LiveOptions:
    """One field for each flag of live input, under the flag's name. Lengths are in seconds."""

    follow: bool = False
    delay: float = DELAY
    idle: float | None = None
    max_ahead: float = MAX_AHEAD
    start: str = "earliest"
    checkpoint: str | None = None
    checkpoint_every: float = CHECKPOINT_EVERY
    metrics: tuple[str, int] | None = None


@dataclass(frozen=True)
class Job:
    """Addresses may hold passwords: no repr."""

    inputs: list[str] = field(repr=False)
    read: ReadOptions
    settings: JobSettings
    outputs: list[str] = field(repr=False)
    format: str | None
    rejects: str | None = field(repr=False)
    strict: bool
    verbose: bool
    kafka_config: dict[str, str] = field(repr=False)
    beam_flags: list[str] = field(repr=False)
    runner: str
    unbounded: LiveOptions
    detach: bool
    alerts: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.read.schema_registry is not None and not self._reads_kafka:
            raise UsageError("--schema-registry is for kafka:// input; leave it out for files")

    @property
    def live(self) -> bool:
        return self.unbounded.follow or self._reads_kafka

    @property
    def _reads_kafka(self) -> bool:
        return any(name.startswith("kafka://") for name in self.inputs)
