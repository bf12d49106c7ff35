"""Unbounded input: Kafka, growing files and pipes.

Names load on first use, so that the command line can read this package's flags without
importing Beam.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .job import run as run
    from .transforms import FollowFiles, ReadKafka

__all__ = ["FollowFiles", "ReadKafka"]

_MODULES = {"FollowFiles": "transforms", "ReadKafka": "transforms", "run": "job"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)
