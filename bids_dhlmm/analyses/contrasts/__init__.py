"""Say whether connections differ between groups, along covariates or within people."""
