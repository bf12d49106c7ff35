"""Finds input files, on this machine or in an object store, and reads ranges of them."""
