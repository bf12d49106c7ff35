"""A job on Flink: its graph, and the client that submits and follows it."""
