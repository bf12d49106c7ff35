"""A database of windows and their sketches, which merge into any range of time."""

from .querying.answer import query

__all__ = ["query"]
