"""A progress bar, for long runs on a terminal."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0
_REFRESH_SECONDS = 0.25


@contextmanager
def progress_bar(total: int, done: Callable[[], int]) -> Iterator[None]:
    """Show `done()` of `total` bytes on standard error while the block runs."""
    if not sys.stderr.isatty():
        yield
        return
    finished = threading.Event()
    drawer = threading.Thread(target=_draw, args=(total, done, finished), daemon=True)
    drawer.start()
    try:
        yield
    finally:
        finished.set()
        drawer.join()


def _draw(total: int, done: Callable[[], int], finished: threading.Event) -> None:
    if finished.wait(_QUIET_SECONDS):
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("reading", total=total, completed=done())
        while not finished.wait(_REFRESH_SECONDS):
            read = done()
            bar.update(task, completed=read, description="reading" if read < total else "merging")
