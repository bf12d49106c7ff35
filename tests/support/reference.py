"""Reference files that are kept beside the checkout, not in it."""

from pathlib import Path

import pytest

_FOLDER = Path(__file__).resolve().parents[3] / "shared"


def reference_file(name):
    path = _FOLDER / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project")
    return path
