"""The SQL of `--derive` and `--filter`: a sealed DuckDB, and the parsing of expressions."""
