"""Where results and rejected records go. The formats are public, and these names are not."""
