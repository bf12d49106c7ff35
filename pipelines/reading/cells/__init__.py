"""From columns as a file holds them to text, numbers, instants and lists."""
