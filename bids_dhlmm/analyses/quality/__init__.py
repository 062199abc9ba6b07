"""Say whether the edges follow motion or site, and who stands apart."""
