"""From images to clean time series: atlases, extraction, denoising, serial correlation."""
