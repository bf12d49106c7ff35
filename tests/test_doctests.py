"""The examples in docstrings run, and every public class says what it does."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("sketches", "windowing", "transforms", "pipelines", "dashboard")
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for folder in FOLDERS
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def public(package):
    """The classes and functions in a package's `__all__`, by name."""
    module = importlib.import_module(f"probstream.{package}")
    return {name: x for name in module.__all__ if callable(x := getattr(module, name))}


def own_docstring(thing):
    """Not one that is inherited, nor the signature that a dataclass or a named tuple is given."""
    text = thing.__doc__ or ""
    return "" if text.startswith(f"{thing.__name__}(") else text


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_in_a_module_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.testmod(importlib.import_module(f"probstream.{name}"), optionflags=flags)
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize("package", ["sketches", "transforms"])
def test_every_public_name_has_a_docstring(package):
    assert [name for name, thing in public(package).items() if not own_docstring(thing)] == []


def test_every_public_name_of_the_sketches_has_an_example():
    things = public("sketches").items()
    assert [name for name, thing in things if ">>> " not in inspect.getdoc(thing)] == []
