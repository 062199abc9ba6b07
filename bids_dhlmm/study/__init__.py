"""Which scans, regions and rows enter an analysis, and why the others do not."""
