"""Reads a Kafka topic as live input, with or without a schema registry."""
