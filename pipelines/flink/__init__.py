"""The job on Apache Flink. `jar`, `loopback` and `pool` also run with `python -m`."""
