"""Programs that a Flink cluster needs, each run with `python -m`. See also `runners.flink`."""
