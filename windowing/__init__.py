"""Event-time windows over batches of items, in plain Python. Nothing here imports Beam."""
