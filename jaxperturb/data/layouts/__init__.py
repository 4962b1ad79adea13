"""From a table in any layout to the contents of a series."""
