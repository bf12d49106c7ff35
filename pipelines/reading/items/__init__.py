"""From a table's columns to rows, and from rows to a batch of items."""
