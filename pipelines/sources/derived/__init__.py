"""Columns that the input does not hold: those of `--derive`, and those of `--truth-from`."""
