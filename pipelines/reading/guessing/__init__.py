"""What is decided once for a file, from its beginning."""
