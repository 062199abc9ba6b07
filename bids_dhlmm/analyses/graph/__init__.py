"""Compute graph measures."""
