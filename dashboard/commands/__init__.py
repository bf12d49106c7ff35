"""`probstream dashboard` and `probstream demo`, which the command line loads by name."""
