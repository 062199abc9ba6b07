"""Graph measures."""
