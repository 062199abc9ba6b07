"""The profiles of seed regions."""
