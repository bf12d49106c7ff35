"""How an option is declared: as one field of a dataclass, whose kind converts what is given.

The flag, the key of a job file and the Python keyword all follow from that field.
"""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from enum import Enum
from typing import Any, Generic, Self, TypeVar

from ..errors import InvalidOption

Given = TypeVar("Given")
Value = TypeVar("Value")


class Section(Enum):
    """The headings of `--help`, in order, each with the line below it."""

    JOB = "a job in a file", None
    RULES = "rules", None
    SCOPE = "what each rule is judged on, as in `query`", None
    WATCHER = "the watcher", None
    COLUMNS = (
        "columns",
        "With no flags: time, key, value or values, prob or probs, dist. "
        "In Kafka, @timestamp and @key are a message's own time and key.",
    )
    THINGS = "things", "A thing is dated at its last sighting."
    TRUTH = "the truth, on any share of the records", None
    TIMES = "times", None
    FORMATS = "file formats", "Inferred for each file if not given."
    KAFKA = "Kafka", None
    WINDOWS = "windows (default: the whole input is one)", None
    RESULTS = "results", None
    OUTPUT = "output", None
    LIVE = "live input (kafka:// or --follow)", None
    FLINK = (
        "Flink (--runner FlinkRunner --flink_master HOST:8081)",
        "Beam's options for Flink apply, such as --parallelism N, --checkpointing_interval MS "
        "and --savepoint_path PATH. Without --flink_master, Flink runs inside this command.",
    )


class Option(Generic[Given, Value]):
    """A descriptor that converts a `Given` to a `Value` as it is set. None stands for the default.

    Each subclass in `kinds` is one kind of option. A switch has no `metavar`.
    """

    default: Any = None
    repeatable = False
    convert: Any
    """Takes a flag's text, the natural Python and TOML values, and its own result. A wrong value
    raises a `ValueError` whose message continues the flag's name, as in "takes True or False"."""

    def __init__(self, section: Section, metavar: str, help: str, default: Any = None) -> None:
        self.section, self.metavar, self.help = section, metavar, help
        self.default = self.default if default is None else default

    def checked(self, given: Any) -> Any:
        try:
            return self.convert(given)
        except ValueError as error:
            raise InvalidOption(f"{flag_of(self.name)} {error}") from None

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, options: object, owner: type) -> Value:
        return self.default if options is None else vars(options)[self.name]

    def __set__(self, options: object, given: Given | None) -> None:
        unset = given is None or given is self.default
        vars(options)[self.name] = self.default if unset else self.checked(given)


@dataclass(frozen=True, kw_only=True, repr=False)
class Declared:
    """A set of options. Some may hold passwords, so no subclass has a repr."""

    def __post_init__(self) -> None:
        """Subclasses check here how their options go together."""

    @classmethod
    def options(cls) -> dict[str, Option[Any, Any]]:
        declared = (pair for base in reversed(cls.__mro__) for pair in vars(base).items())
        return {name: option for name, option in declared if isinstance(option, Option)}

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
    """An option's flag. A trailing underscore lets a keyword of Python, such as `for`, be one."""
    return "--" + name.rstrip("_").replace("_", "-")


def unknown_argument(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=1)
    return f"unknown argument {name}" + (f"; did you mean {close[0]}?" if close else "")
