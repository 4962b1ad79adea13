"""Argument checks, result formatting and JAX plumbing. Knows no ecology."""
