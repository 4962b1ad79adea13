"""Finding a table's times, and reading them."""
