"""The web page over a store."""
