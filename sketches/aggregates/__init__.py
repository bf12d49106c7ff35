"""One file for each aggregate."""
