"""Which connections vary between people."""
