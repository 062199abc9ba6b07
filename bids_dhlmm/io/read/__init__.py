"""Read images, confounds, time series and the tables that describe them."""
