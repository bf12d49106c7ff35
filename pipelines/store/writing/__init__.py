"""Putting windows, roll-ups and rejects into a store."""
