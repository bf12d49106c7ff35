"""Print the requirements of `.ci/versions`, as pyproject.toml has them.

python3 .ci/requirements.py lowest|latest
"""

import sys
import tomllib
from pathlib import Path

_TOOLS = ("bench", "test")
_PINNING = ("flink",)
"""Extras that would hold a plain install back from its latest versions."""
_UNUSED = ("probstream", "pyright", "ruff")


def requirements(project: dict, lowest: bool) -> list[str]:
    extras = project["optional-dependencies"]
    ours = list(project["dependencies"])
    for name in extras.keys() - {*_TOOLS, *_PINNING}:
        ours += extras[name]
    if lowest:
        ours = [line.replace(">=", "==", 1) for line in ours]
    return [*sorted(ours), *(line for line in extras["test"] if not line.startswith(_UNUSED))]


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    print(*requirements(project, {"lowest": True, "latest": False}[sys.argv[1]]), sep="\n")
