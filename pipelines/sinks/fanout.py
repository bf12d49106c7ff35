"""Several outputs as one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack

from ..results.sink import Sink, T


class Fanout(Sink[T]):
    """Writes each batch to every output.

    One whose reader has left (`| head`) is dropped. That ends the job only if it was the last.
    """

    def __init__(self, outputs: Iterable[Sink[T]]) -> None:
        with ExitStack() as opened:
            self._outputs = [opened.enter_context(output) for output in outputs]
            opened.pop_all()

    def write(self, batch: Sequence[T], /) -> None:
        self._each(lambda output: output.write(batch))

    def close(self) -> None:
        self._each(lambda output: output.close())

    def abort(self) -> None:
        with ExitStack() as stack:
            for output in self._outputs:
                stack.callback(output.abort)

    def _each(self, action: Callable[[Sink[T]], None]) -> None:
        for output in list(self._outputs):
            try:
                action(output)
            except BrokenPipeError:
                if len(self._outputs) == 1:
                    raise
                self._outputs.remove(output)
                output.abort()
