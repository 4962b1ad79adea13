"""A family of state-space models, weighed by their evidence."""
