"""What else differs between the scans that are compared."""
