"""Merging a store's windows over a range of time."""
