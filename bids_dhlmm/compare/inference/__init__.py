"""Regression and resampling: from a design and values to p-values."""
