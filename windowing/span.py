"""A partial summary on its way to its windows."""

from typing import NamedTuple


class Span(NamedTuple):
    """A summary's bytes and its stretch of event time, in microseconds.

    In state, `closed` says that the on-time pane is out, and `fresh` that items have come since
    the last pane.
    """

    start: int
    end: int
    sketch: bytes
    closed: bool = False
    fresh: bool = False
