"""Unbounded input: Kafka, growing files and pipes."""

from .transforms import FollowFiles, ReadKafka

__all__ = ["FollowFiles", "ReadKafka"]
