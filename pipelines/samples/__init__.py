"""The seeded streams of `probstream generate` and the demo."""
