"""A finite job on this machine, as a Beam pipeline whose shuffle and results are on disk."""
