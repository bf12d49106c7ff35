"""The JSON answers, and what is remembered to give them quickly."""
