"""The job: its description, sources, runners and sinks, the store, and the command line."""

from .notebook import summarize

__all__ = ["summarize"]
