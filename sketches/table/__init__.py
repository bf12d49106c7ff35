"""Many summaries as one table of columns: the unit of update, merge, bytes and estimate."""
