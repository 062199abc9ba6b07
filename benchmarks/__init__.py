"""Speed measurements and the validation study. Run each with ``python -m benchmarks.NAME``."""
