"""From any source to a table of cells, and from cells to numbers."""
