"""Parsed records, where they came from, and what was decided about their file."""
