"""From a formula and a table to a design, and to the hypotheses that it can test."""
