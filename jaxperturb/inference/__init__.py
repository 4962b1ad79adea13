"""Local dynamics estimated from time series."""
