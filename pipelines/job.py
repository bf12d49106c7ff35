"""One call of `probstream run`, checked and ready for an engine."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .settings import JobSettings

if TYPE_CHECKING:
    from .reading import ReadOptions


@dataclass(frozen=True)
class Job:
    """`args` has the flags that only one engine reads. Addresses may hold passwords: no repr."""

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
    args: Namespace = field(repr=False)

    @property
    def live(self) -> bool:
        return self.args.follow or any(name.startswith("kafka://") for name in self.inputs)
