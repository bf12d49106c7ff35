"""Arrow and Beam import pandas wherever it is installed. That is slow, and no command needs it."""

import sys


class _Absent:
    # Not `sys.modules["pandas"] = None`, which Arrow's compiled code takes for the module.
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the probstream command runs without pandas", name=name)


def hide_pandas() -> None:
    """For a process of our own: a program that calls us may want pandas later."""
    sys.meta_path.insert(0, _Absent())
