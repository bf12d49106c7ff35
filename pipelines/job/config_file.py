"""A job's options in a TOML file, as `--config` names it."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InvalidOption

_VARIABLE = re.compile(r"\$(\$?)\{(\w+)\}")


def with_config_file(given: Mapping[str, Any]) -> dict[str, Any]:
    """The given options that are set, over those of the file that `given["config"]` names."""
    given = {name: value for name, value in given.items() if value is not None}
    return _load(Path(given["config"])) | given if "config" in given else given


def _load(path: Path) -> dict[str, Any]:
    try:
        options = tomllib.loads(path.expanduser().read_text("utf-8-sig"))
    except OSError as error:
        raise InvalidOption(f"cannot read --config {path}: {error.strerror}") from None
    except UnicodeError:
        raise InvalidOption(f"cannot read --config {path}: it is not UTF-8 text") from None
    except tomllib.TOMLDecodeError as error:
        example = 'text needs quotes, as in window = "1m"'
        raise InvalidOption(f"--config {path} is not TOML: {error}; {example}") from None
    if isinstance(inputs := options.get("inputs", []), str):
        inputs = options["inputs"] = [inputs]
    if not (isinstance(inputs, list) and all(isinstance(name, str) for name in inputs)):
        raise InvalidOption(f'in --config {path}, inputs takes a list, as in ["a.csv", "logs/"]')
    if "config" in options:
        raise InvalidOption(f"--config {path} names another; put all the options in one file")
    return {name: _expanded(value, path) for name, value in options.items()}


def _expanded(value: Any, path: Path) -> Any:
    """The value with each `${NAME}` taken from the environment. `$${NAME}` stays `${NAME}`."""

    def look_up(match: re.Match[str]) -> str:
        escaped, name = match.groups()
        if not escaped and name not in os.environ:
            raise InvalidOption(f"--config {path} uses ${{{name}}}; set that environment variable")
        return match[0][1:] if escaped else os.environ[name]

    if isinstance(value, list):
        return [_expanded(element, path) for element in value]
    if isinstance(value, dict):
        return {key: _expanded(element, path) for key, element in value.items()}
    return _VARIABLE.sub(look_up, value) if isinstance(value, str) else value
