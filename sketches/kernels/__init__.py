"""Array routines, hashing and the byte frame. They know nothing of items."""
