"""The job: input formats, live sources, outputs, the store and the command line."""
