"""Decide which scans, regions and rows enter an analysis, and say why the others do not."""
