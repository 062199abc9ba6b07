"""Store the fitted measures, and the scans' values under each."""
