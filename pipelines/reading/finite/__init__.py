"""Input that ends: cut into splits, which workers read side by side."""
