"""Growing files and pipes as taps."""
