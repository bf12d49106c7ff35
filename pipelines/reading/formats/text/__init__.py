"""CSV and JSON: bytes to UTF-8, to whole records, to tables."""
