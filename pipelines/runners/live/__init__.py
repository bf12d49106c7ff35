"""A live job on this machine, with its checkpoints and metrics."""
