"""Cohorts with known truth, and the demo dataset."""
