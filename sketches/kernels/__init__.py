"""Routines on numpy arrays, the hash, and the byte frame. They know nothing of aggregates."""
