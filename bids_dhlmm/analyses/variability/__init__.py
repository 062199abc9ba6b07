"""Estimate which connections vary between people."""
