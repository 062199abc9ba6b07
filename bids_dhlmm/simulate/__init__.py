"""Simulate cohorts with known truth, and the demo dataset."""
