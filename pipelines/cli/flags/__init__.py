"""The groups of flags of `run`, each with the typed options that it hands down."""
