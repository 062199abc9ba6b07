"""Test another study's finding in these people."""
