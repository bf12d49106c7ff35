"""Reads finite input: plans splits of the files, which workers then read in parallel."""
