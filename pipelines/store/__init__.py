"""The store: a SQLite or PostgreSQL database of each window's results and sketches.

`query` merges the stored sketches over any range of time, and `add_truth` adds a sample's labels.
`writing` has the outputs that jobs use, and `querying` the read side, which the dashboard shares.
"""

from .querying.result import query
from .writing.add_truth import add_truth

__all__ = ["add_truth", "query"]
