"""SQLite and PostgreSQL: how each connects, takes the write lock and reports transient errors."""
