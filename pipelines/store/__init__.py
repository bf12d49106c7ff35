"""The store: a SQLite or PostgreSQL database of each window's results and sketches.

`query` merges the stored sketches over any range of time. `writing` has the outputs that jobs use,
and `querying` the read side, which the dashboard shares.
"""

from .querying.result import query

__all__ = ["query"]
