"""The standard analysis: describe a series, choose a fit, measure it, and hand over the result."""
