"""Solvers, trajectories, attractors and pulse ensembles."""
