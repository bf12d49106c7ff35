"""What a job gives: its settings, its rows in each notation, and its counts of records."""
