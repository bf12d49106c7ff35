"""All that differs between SQLite and PostgreSQL in connecting, locking and failing."""
