"""Share what a study found, and test it in new people."""
