"""Reads CSV and JSON in three steps: decode to UTF-8, frame whole records, parse into tables."""
