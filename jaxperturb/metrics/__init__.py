"""What a `Linearization` says about perturbations."""
