"""The validation study: ``python -m benchmarks.validation``."""
