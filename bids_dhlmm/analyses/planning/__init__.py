"""What the next study could detect."""
