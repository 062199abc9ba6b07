"""Parse the command line, run it, and turn its faults into exit codes."""
