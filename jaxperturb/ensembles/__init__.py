"""Ensembles of pulses, followed through the full nonlinear model."""
