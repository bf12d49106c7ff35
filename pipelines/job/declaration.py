"""How an option is declared: as one field of a dataclass, with its help and its converter.

The flag, the key of a job file and the Python keyword all follow from that field.
"""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any, Self, TypeVar, dataclass_transform

from ..errors import InvalidOption

T = TypeVar("T")


class Section(Enum):
    """The headings of `--help`, in order, each with the line below it."""

    JOB = "a job in a file", None
    COLUMNS = "columns", "With no flags: time, key, value or values, prob or probs, dist."
    THINGS = "things", "A thing is dated at its last sighting."
    TRUTH = "the truth, on any share of the records", None
    TIMES = "times", None
    FORMATS = "file formats", "Inferred for each file if not given."
    KAFKA = "Kafka", "--time @timestamp and --key @key name a message's own time and key."
    WINDOWS = "windows (default: the whole input is one)", None
    RESULTS = "results", None
    OUTPUT = "output", None
    LIVE = "live input (kafka:// or --follow)", None
    FLINK = (
        "Flink (--runner FlinkRunner --flink_master HOST:8081)",
        "Beam's options for Flink apply, such as --parallelism N, --checkpointing_interval MS "
        "and --savepoint_path PATH. Without --flink_master, Flink runs inside this command.",
    )


@dataclass(frozen=True)
class Option:
    """What is declared about one option. A switch has no `metavar`."""

    section: Section
    metavar: str | None
    help: str
    converter: Callable[[Any], Any]
    repeatable: bool

    def convert(self, name: str, value: Any) -> Any:
        try:
            return self.converter(value)
        except ValueError as error:
            raise InvalidOption(f"{flag_of(name)} {error}") from None


def option(
    section: Section,
    metavar: str | None,
    help: str,
    *,
    converter: Callable[[Any], T],
    default: Any,
    repeatable: bool = False,
    secret: bool = False,
) -> T:
    """A dataclass field that is an option. A `secret` one may hold a password, and has no repr."""
    declared = Option(section, metavar, help, converter, repeatable)
    return field(default=default, repr=not secret, metadata={"option": declared})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(option, field))
def options_class(cls: type[T]) -> type[T]:
    """A frozen dataclass whose keywords, to a type checker, take what their converters take."""
    return dataclass(frozen=True, kw_only=True)(cls)


@options_class
class Declared:
    """Options that are converted as they are set. None stands for an option's default."""

    def __post_init__(self) -> None:
        for name, declared in self.options().items():
            value, default = getattr(self, name), getattr(type(self), name)
            if value is not default:
                value = default if value is None else declared.convert(name, value)
                object.__setattr__(self, name, value)

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls) if each.metadata}

    @classmethod
    def check_names(cls, keywords: Iterable[str], *also_known: str) -> None:
        known = [*cls.options(), *also_known]
        for name in keywords:
            if name not in known:
                raise InvalidOption(unknown_argument(name, known))

    @classmethod
    def picked_from(cls, values: Mapping[str, Any]) -> Self:
        """The options of this class among `values`, which may hold others too."""
        return cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})

    def changed(self, *names: str) -> list[str]:
        """The flags of those named options that are not at their defaults."""
        return [flag_of(name) for name in names if getattr(self, name) != getattr(type(self), name)]


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def unknown_argument(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=1)
    return f"unknown argument {name}" + (f"; did you mean {close[0]}?" if close else "")
