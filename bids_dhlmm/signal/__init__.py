"""Turn images into clean time series, by extraction, denoising and prewhitening."""
