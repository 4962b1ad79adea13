"""The traced field, stepping and adjoints. Knows no ecology."""
