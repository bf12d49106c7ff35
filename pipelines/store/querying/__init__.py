"""The read side of a store: merging its windows over a range of time."""
