"""Adapters that make a live reader a Beam source: on one machine, and on Flink."""
