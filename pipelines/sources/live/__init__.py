"""Unbounded input: Kafka, growing files and pipes, and the watermarks over them."""
