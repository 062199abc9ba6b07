"""Compare cases with controls."""
