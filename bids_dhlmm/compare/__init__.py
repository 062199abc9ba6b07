"""Comparisons between groups, along covariates and within subjects: one path for all callers."""
