"""From bytes to `Events`, for finite and live input alike.

    bytes ─ formats ─▶ Table ─ shaping ─▶ Rows ─ assembly ─▶ Batch

`sniffing` makes a file's guesses once, from its beginning, and keeps them in a `Form`. After
that every rule looks at one record alone, so no result depends on where input is cut.

Names load on first use, so that `--help` does not wait for Arrow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .batch import Batch
    from .files import list_files
    from .messages import MessageDecoder
    from .options import ReadOptions
    from .planning import Plan, plan
    from .splits import Split, read_split
    from .stream import StreamDecoder

__all__ = [
    "Batch",
    "MessageDecoder",
    "Plan",
    "ReadOptions",
    "Split",
    "StreamDecoder",
    "list_files",
    "plan",
    "read_split",
]

_MODULES = {
    "Batch": "batch",
    "MessageDecoder": "messages",
    "Plan": "planning",
    "ReadOptions": "options",
    "Split": "splits",
    "StreamDecoder": "stream",
    "list_files": "files",
    "plan": "planning",
    "read_split": "splits",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)
