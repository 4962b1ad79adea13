"""Where a model ends up: rest, cycles, or neither."""
