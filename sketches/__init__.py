"""Mergeable sketches of uncertain data."""
