"""A reader as a Beam source: on one machine, and on runners that checkpoint."""
