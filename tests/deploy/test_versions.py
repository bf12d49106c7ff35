"""What `.ci/versions` installs."""

import subprocess
import sys
import tomllib

from packaging.requirements import Requirement

from support.services import DEPLOY

ROOT = DEPLOY.parent


def asked(which):
    text = subprocess.check_output([sys.executable, ROOT / ".ci/requirements.py", which], text=True)
    return [Requirement(line) for line in text.splitlines()]


def pinned(requirements):
    return {one.name for one in requirements if "==" in str(one.specifier)}


def test_the_lowest_pins_every_dependency_and_the_latest_none():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = [*project["dependencies"], *project["optional-dependencies"]["dashboard"]]
    assert {one.name for one in map(Requirement, lines) if not one.marker} <= pinned(
        asked("lowest")
    )
    assert pinned(asked("latest")) == set()
