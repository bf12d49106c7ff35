"""Finding files, and reading a stretch of one."""
