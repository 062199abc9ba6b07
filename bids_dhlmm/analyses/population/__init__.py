"""Estimate which regions are connected in the population."""
