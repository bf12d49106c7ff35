"""How far event time has come, and which records are too late."""
