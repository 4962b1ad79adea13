"""A model's trajectories, and the local dynamics along them."""
