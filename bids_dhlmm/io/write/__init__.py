"""Write outputs, each whole or not at all, and keep track of what they came from."""
