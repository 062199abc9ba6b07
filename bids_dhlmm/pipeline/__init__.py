"""Order a command's steps: find the runs, clean them, fit, ask, and publish."""
