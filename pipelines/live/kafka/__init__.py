"""Kafka topics as a tap."""
