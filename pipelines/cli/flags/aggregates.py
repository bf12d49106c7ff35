"""The names that `--aggregates` takes, for its help."""

import re
from pathlib import Path

_LIST = Path(__file__).parents[3] / "sketches" / "aggregates" / "__init__.py"


def aggregate_names() -> list[str]:
    """From the source of their list, because importing it would make `--help` wait for Arrow."""
    classes = re.findall(r"^ +\w+\.(\w+),$", _LIST.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"\B(?=[A-Z])", "-", name).lower() for name in classes]
