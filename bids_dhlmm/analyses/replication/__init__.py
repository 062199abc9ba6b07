"""Another study's finding, tested in these people."""
