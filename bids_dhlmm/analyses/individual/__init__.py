"""Each person's own network."""
