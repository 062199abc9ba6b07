"""Estimate what the next study could detect."""
