"""Uncertain items in columns: what a value is, and which rows are items."""
