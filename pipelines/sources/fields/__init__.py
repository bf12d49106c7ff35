"""Converts a column's cells, as a file holds them, to text, numbers, timestamps and lists."""
