"""Turn a design and values into p-values, by regression and resampling."""
