"""Say what else differs between the scans that are compared."""
