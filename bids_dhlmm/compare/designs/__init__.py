"""Turn a formula and a table into a design, and into the hypotheses that it can test."""
