"""The write side of a store: windows, roll-ups, alerts and rejects."""
