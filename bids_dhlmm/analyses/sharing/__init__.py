"""Save what this study found, as files that another study can test."""
