"""What the name of a file, database or topic stands for, and how long to wait for it."""
