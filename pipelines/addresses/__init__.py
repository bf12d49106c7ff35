"""What inputs and outputs share: target names, Kafka clients, retry timeouts and atomic writes."""
