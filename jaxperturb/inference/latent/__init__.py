"""Fitting dynamics and true states together, with the states integrated out."""
