"""Estimate each person's own network."""
