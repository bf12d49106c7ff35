"""Submit a job to Flink, follow it and stop it."""
