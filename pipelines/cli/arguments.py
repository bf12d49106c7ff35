"""Argument parsing that all commands share, and the flags that follow from declared options."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Collection, Sequence
from typing import Any, NoReturn

from ..errors import UsageError
from ..job.declaration import Declared, Section, flag_of, unknown_argument
from ..text import say


class _StoreOnce(argparse.Action):
    """As argparse's own action, but no value is overridden in silence."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        given = vars(namespace).setdefault("given_once", {})
        if given.setdefault(self.dest, values) != values:
            _warn_of_repeat(option_string)
        setattr(namespace, self.dest, values)


class Parser(argparse.ArgumentParser):
    """A parser that raises `UsageError`, and takes no abbreviation: a later flag could clash."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, _StoreOnce)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")

    @property
    def flags(self) -> dict[str, argparse.Action]:
        return self._option_string_actions

    def parse_command(self, argv: Sequence[str]) -> argparse.Namespace:
        """A command that sets a default for `rest` gets there the words that it did not declare."""
        args, unknown = self.parse_known_args(argv)
        args.words = list(argv)
        if "rest" in args:
            args.rest = unknown
        elif unknown:
            self.error(unknown_argument(unknown[0].partition("=")[0], self.flags))
        return args


def add_options(parser: Parser, options: type[Declared], without: Collection[str] = ()) -> None:
    """Add a flag for each of the options. Values stay text, for the options to convert."""
    groups = {section: parser.add_argument_group(*section.value) for section in Section}
    used = set()
    for name, option in options.options().items():
        if name in without:
            continue
        flags = [flag_of(name), "-o"] if name == "output" else [flag_of(name)]
        how: dict[str, Any] = {"action": "store_true"}
        if option.metavar:
            how = {"metavar": option.metavar, "action": "append" if option.repeatable else None}
        groups[option.section].add_argument(
            *flags, dest=name, default=None, help=option.help.replace("%", "%%"), **how
        )
        used.add(option.section)
    for section in groups.keys() - used:
        groups[section].description = None  # An empty group is shown if it has one.


def given_options(args: argparse.Namespace, options: type[Declared]) -> dict[str, Any]:
    """The options that were given as flags. The values of a repeated flag are joined."""
    given = {name: x for name in options.options() if (x := getattr(args, name, None)) is not None}
    paired = len(given.get("value", ())) == len(given.get("prob", ()))
    for name, values in given.items():
        if name in ("value", "prob"):
            # Repeated, these two make pairs. If they do not, the last holds, as for any flag.
            if not paired and len(set(values)) > 1:
                _warn_of_repeat(flag_of(name))
            given[name] = values if paired else values[-1]
        elif (option := options.options()[name]).repeatable:
            given[name] = [part for value in values for part in option.checked(value)]
    return given


def typed(converter: Callable[[str], Any]) -> Callable[[str], Any]:
    """A converter as argparse's `type`, for the flags of commands that run no job."""

    def convert(text: str) -> Any:
        try:
            return converter(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _warn_of_repeat(flag: str) -> None:
    say(f"warning: {flag} was given more than once, and only its last value is used")
