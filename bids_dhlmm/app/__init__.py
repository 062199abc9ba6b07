"""The command line: arguments, resources, the two analysis levels, and exit codes."""
