"""Which regions are connected in the population."""
