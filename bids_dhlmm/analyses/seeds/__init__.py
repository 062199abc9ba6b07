"""Show the profiles of seed regions."""
