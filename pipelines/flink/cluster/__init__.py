"""Submitting a job, following it and stopping it."""
